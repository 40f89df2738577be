"""How well the top pairs' fold changes replicate between two halves of GEUVADIS.

    python -m benchmarks.replication ../shared/geuvadis [--splits N]

Each half is scanned and permuted on its own. Its top pairs are then refitted in the other half.
"""

import argparse
import logging
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from acmescan import ScanSettings, run_permute, run_scan
from acmescan.model.effects.refit import refit
from acmescan.study.loci import loci
from acmescan.study.stream import Study
from benchmarks.markdown import print_table

STRENGTHS = {"q under 1e-8": 1e-8, "to 1e-3": 1e-3, "to 0.05": 0.05, "not eGenes": 1}


def _top_pairs(data: Path, samples: list[str], work: Path) -> pd.DataFrame:
    """Scan and permute some samples into the folder `work`, and return egenes.parquet."""
    work.with_suffix(".txt").write_text("\n".join(samples) + "\n")
    settings = ScanSettings(
        genotypes=(data / "genotypes.pgen",),
        expression=data / "expression.bed.gz",
        covariates=data / "covariates.txt.gz",
        expression_scale="linear",
        samples=work.with_suffix(".txt"),
        p_threshold=1e-4,
    )
    run_scan(settings, work, threads=1, overwrite=True)
    return run_permute(work, threads=1).egenes().to_pandas().set_index("gene_id")


def _refitted(tops: pd.DataFrame, folder: Path) -> pd.Series:
    """The fold changes of the pairs in `tops`, among the samples of the scan in `folder`."""
    study, found = Study.reopen(folder), {}
    ids = study.inputs.genes.ids
    for locus in loci(study, [row for row, gene in enumerate(ids) if gene in tops.index]):
        gene, own = ids[locus.gene], locus.gene_set
        row = locus.block.labels["variant_id"].index(tops.variant_id[gene]).as_py()
        if row >= 0:
            calls = locus.block.variants.values[None, [row]]
            found[gene] = refit(own.design, own.expression, calls).log2_afc.item()
    return pd.Series(found)


def replications(data: Path, splits: int) -> pd.DataFrame:
    """The top pairs of both halves of each split, with the other half's fold change as "again"."""
    samples = pd.read_csv(data / "genotypes.psam", sep="\t").iloc[:, 0].to_numpy()
    tables = []
    with TemporaryDirectory() as work:
        folders = [Path(work, name) for name in ("first", "second")]
        for split in range(splits):
            halves = np.array_split(np.random.default_rng(split).permutation(samples), 2)
            found = [_top_pairs(data, list(h), f) for h, f in zip(halves, folders, strict=True)]
            for tops, other in zip(found, folders[::-1], strict=True):
                tables.append(tops.assign(again=_refitted(tops, other), split=split))
    return pd.concat(tables).dropna(subset=["again", "log2_afc_shrunk"])


def ratios(pairs: pd.DataFrame, column: str) -> pd.Series:
    """For each of `STRENGTHS`, the summed replicates over the summed `column`, signed as found."""
    strength = pd.cut(pairs.qvalue, [-1, *STRENGTHS.values()], labels=list(STRENGTHS))
    signed = pairs[["again", column]].mul(np.sign(pairs.log2_afc), axis=0)
    sums = signed.groupby(strength, observed=False).sum()
    return sums["again"] / sums[column]


def rows(pairs: pd.DataFrame) -> Iterator[list[object]]:
    """The table of docs/evidence.md. The SEs are from resampling the genes."""
    yield ["replicate over", *STRENGTHS]
    genes, rng = pairs.index.unique(), np.random.default_rng(0)
    for column in ("log2_afc", "log2_afc_shrunk"):
        draws = [ratios(pairs.loc[rng.choice(genes, len(genes))], column) for _ in range(100)]
        cells = zip(ratios(pairs, column), np.std(draws, axis=0), strict=True)
        yield [f"`{column}`", *(f"{ratio:.2f} ({se:.2f})" for ratio, se in cells)]
    counts = np.histogram(pairs.qvalue, [0, *STRENGTHS.values()])[0] / (2 * pairs.split.nunique())
    yield ["genes in a half", *(f"{count:.0f}" for count in counts)]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the GEUVADIS files")
    parser.add_argument("--splits", type=int, default=5)
    options = parser.parse_args()
    logging.getLogger("acmescan").setLevel(logging.ERROR)
    print_table(rows(replications(options.data, options.splits)))


if __name__ == "__main__":
    main()
