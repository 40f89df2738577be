"""The truth grid's rows for `combine`: several contexts made of one real data set.

python -m benchmarks.grid.contexts [--data NAME ...] [--sharing NAME ...] [--contexts 3] [--thirds]

Each gene has variants of its own, among which `combine` must pick the lead. A gene has no eQTL, the
same fold change in every context, or an eQTL in one context only. The contexts also differ in ways
that are no difference in fold change: a gene is expressed at another level or sequenced less
deeply.
"""

import argparse
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

import acmescan
from acmescan.combining.product import Combination
from benchmarks.grid.cohorts import DATA_SETS, SHARED, Cohort, load_cohort
from benchmarks.grid.designs import scale_expression
from benchmarks.grid.scanning import write_study
from benchmarks.grid.studies import FREQUENCIES, Study, plant
from benchmarks.grid.variants import causal_variants, draw_genotypes
from benchmarks.markdown import print_head, print_row

SHARING = ("none", "some", "all")  # How many of their donors the contexts share.
LEVELS = (0.05, 0.01, 0.001)
_KINDS = {"no eQTL": 0.4, "same": 0.45, "one context": 0.15}  # Their shares of the genes.
_SAME_FOLDS, _ONE_CONTEXT_FOLD = (1.2, 1.5, 2, 4), 4
_DEPTHS = (1, 0.3, 0.1)  # A gene's level in a context, over its real one.
# The share of a gene's expression that is the same in all contexts of a donor. These give the
# contexts' errors correlations of about 0, 0.5 and 0.9, so no one figure would suit all genes.
_DONOR_SHARES = (0, 0.5, 0.75)
_VARIANTS_A_GENE = 30
_FOUND = 1e-3  # The level at which power is counted.


@dataclass(frozen=True)
class ContextStudies:
    """A study for each context, all with the same genes and variants, and the truth."""

    studies: list[Study]
    donors: list[NDArray]  # Which of its study's samples each context scans.
    kind: NDArray  # Each gene's key in _KINDS.
    log2_afc: NDArray  # (genes, contexts), at the gene's first variant.


def context_studies(
    real: Cohort, sharing: str, contexts: int, genes: int, rng: Generator
) -> ContextStudies:
    """Make contexts of real expression.

    A gene in a context is the sum of two real genes of about the same level: one that all contexts
    have, and one of the context's own.
    """
    by_level = real.values[np.argsort(real.values.mean(axis=1))]
    first = rng.integers(len(by_level) - contexts, size=genes)
    common = rng.choice(_DONOR_SHARES, (genes, 1))
    kind = rng.choice(list(_KINDS), genes, p=list(_KINDS.values()))
    same = np.log2(rng.choice(_SAME_FOLDS, (genes, 1))) * (kind == "same")[:, None]
    acts = (kind == "one context")[:, None] & np.eye(contexts, dtype=bool)[
        rng.integers(contexts, size=genes)
    ]
    log2_afc = (same + np.log2(_ONE_CONTEXT_FOLD) * acts) * rng.choice([-1, 1], (genes, 1))
    causal = causal_variants(real, rng.choice(FREQUENCIES, genes), rng)
    genotypes = draw_genotypes(real, 0.5 * 25 ** -rng.random(genes * _VARIANTS_A_GENE), rng)
    genotypes[::_VARIANTS_A_GENE] = causal
    loci = np.arange(genes).repeat(_VARIANTS_A_GENE)

    studies = []
    for context in range(contexts):
        depth = rng.choice(_DEPTHS, (genes, 1))
        values = sum(
            scale_expression(replace(real, values=by_level[rows]), depth * share, rng)
            for rows, share in ((first, common), (first + 1 + context, 1 - common))
        )
        study = plant(replace(real, values=np.asarray(values)), causal, log2_afc[:, [context]], rng)
        studies.append(replace(study, genotypes=genotypes, variant_locus=loci))
    count = real.samples
    donors = {
        "none": np.array_split(rng.permutation(count), contexts),
        "some": [rng.permutation(count)[: 2 * count // 3] for _ in range(contexts)],
        "all": [np.arange(count)] * contexts,
    }
    return ContextStudies(studies, donors[sharing], kind, log2_afc)


def combined_genes(made: ContextStudies) -> pd.DataFrame:
    """Scan and combine the contexts. Returns genes.parquet, with each gene's kind and truth."""
    with TemporaryDirectory(prefix="truth-grid-") as name:
        folders = [Path(name, f"context{k}") for k in range(len(made.studies))]
        for folder, study, donors in zip(folders, made.studies, made.donors, strict=True):
            (inputs := folder.with_suffix(".inputs")).mkdir()
            (inputs / "samples.txt").write_text("".join(f"s{each}\n" for each in donors))
            files = write_study(study, inputs)
            acmescan.run_scan(
                acmescan.ScanSettings(**files, samples=inputs / "samples.txt"), folder, threads=1
            )
        genes = _tables_only(folders, Path(name, "combined"))
    row = genes.gene_id.str[1:].astype(int)
    at_cause = genes.variant_id.str[1:].astype(int) == row * _VARIANTS_A_GENE
    return genes.assign(kind=made.kind[row], truth=made.log2_afc[row, 0], at_cause=at_cause)


def _tables_only(folders: Sequence[Path], out: Path) -> pd.DataFrame:
    """Combine scans without the report, which would take longer to draw. Returns genes.parquet."""
    Combination(out, folders).make(threads=1)
    return acmescan.Combined(out).genes.to_pandas()


def figures(genes: pd.DataFrame) -> dict[str, float]:
    """Both tests' false positives over each of the LEVELS, their power, and the pooled estimate.

    The estimate and its coverage are those of the fourfold effects whose lead is their cause. A
    weaker eQTL is overstated whenever it is found, as it is in a single scan.
    """
    none, one = genes[genes.kind == "no eQTL"], genes[genes.kind == "one context"]
    alike = genes.pvalue_differs[genes.kind != "one context"].dropna()
    strong = genes[(genes.kind == "same") & genes.at_cause & (genes.truth.abs() == 2)]
    covered = (strong.log2_afc_low <= strong.truth) & (strong.truth <= strong.log2_afc_high)
    return {
        **{f"any eQTL, {level:g}": (none.pvalue <= level).mean() / level for level in LEVELS},
        **{f"differs, {level:g}": (alike <= level).mean() / level for level in LEVELS},
        "one context found": (one.pvalue <= _FOUND).mean(),
        "and differs": (one.pvalue_differs <= _FOUND).mean(),
        "estimate": (strong.log2_afc / strong.truth).median(),
        "coverage": covered.mean(),
    }


def measure(
    data: str, sharing: str, contexts: int, genes: int, seed: int = 0, shared: Path = SHARED
) -> pd.DataFrame:
    """The `combined_genes` of one row of the grid."""
    rng = np.random.default_rng([seed, list(DATA_SETS).index(data), SHARING.index(sharing)])
    return combined_genes(context_studies(load_cohort(data, shared), sharing, contexts, genes, rng))


def thirds(geuvadis: Path, work: Path, seed: int) -> dict[str, float]:
    """Cut GEUVADIS into random thirds, each with all covariates, and set them beside the whole."""
    settings = acmescan.ScanSettings(
        genotypes=(geuvadis / "genotypes.pgen",),
        expression=geuvadis / "expression.bed.gz",
        covariates=geuvadis / "covariates.txt.gz",
        expression_scale="linear",
    )
    whole = acmescan.run_scan(settings, work / "whole", threads=1)
    by_cauchy = whole.genes.to_pandas().query("qvalue_cauchy <= 0.05").gene_id
    permuted = acmescan.run_permute(whole.folder, threads=1).egenes().to_pandas()
    by_permutation = permuted.query("qvalue <= 0.05").gene_id
    samples = np.random.default_rng(seed).permutation(whole.manifest["samples"])
    folders = [work / f"third{k}" for k in range(3)]
    for folder, own in zip(folders, np.array_split(samples, 3), strict=True):
        (listed := folder.with_suffix(".txt")).write_text("\n".join(own) + "\n")
        acmescan.run_scan(replace(settings, samples=listed), folder, threads=1, overwrite=True)
    genes = _tables_only(folders, work / "combined")
    found = genes.gene_id[genes.qvalue <= 0.05]
    return {
        "eGenes": len(found),
        "the whole's, by Cauchy": len(by_cauchy),
        "share of those found": by_cauchy.isin(found).mean(),
        "the whole's, by permutation": len(by_permutation),
        "share of these found": by_permutation.isin(found).mean(),
        "genes that differ": (genes.qvalue_differs <= 0.05).sum(),
        "differs, 0.05": (genes.pvalue_differs <= 0.05).mean() / 0.05,
    }


def _print(number: int, labels: dict[str, object], values: dict[str, float]) -> None:
    """Print a row of a table, after the head if it is the first."""
    if not number:
        print_head(*labels, *values)
    print_row(
        *labels.values(), *(f"{v:.2f}" if isinstance(v, float) else v for v in values.values())
    )


def main() -> None:
    """Print the rows, and then all their genes together."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.grid.contexts", description=__doc__)
    add = parser.add_argument
    add("--data", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    add("--sharing", nargs="+", choices=SHARING, default=list(SHARING))
    add("--contexts", type=int, default=3)
    add("--genes", type=int, default=1500)
    add("--seed", type=int, default=0)
    add("--thirds", type=int, metavar="N", help="instead, cut GEUVADIS into thirds N times")
    add("--shared", type=Path, default=SHARED, help="the folder of the real data")
    options = parser.parse_args()
    logging.getLogger("acmescan").setLevel(logging.ERROR)
    if options.thirds:
        with TemporaryDirectory(prefix="thirds-") as work:
            for seed in range(options.thirds):
                _print(seed, {"seed": seed}, thirds(options.shared / "geuvadis", Path(work), seed))
        return
    tables: list[pd.DataFrame] = []
    size = options.contexts, options.genes, options.seed, options.shared
    for data in options.data:
        for sharing in options.sharing:
            genes = measure(data, sharing, *size)
            _print(len(tables), {"data": data, "shared donors": sharing}, figures(genes))
            tables.append(genes)
    _print(1, {"data": "together", "shared donors": ""}, figures(pd.concat(tables)))


if __name__ == "__main__":
    main()
