"""Show a scan's estimates beside the true effects of a simulated study, and count false eGenes.

python -m benchmarks.truth demo/truth.tsv demo/results
"""

import csv
from pathlib import Path
from statistics import median
from typing import NamedTuple

import click
import numpy as np

from acmescan import Results, open_results
from acmescan.model.effects.refit import refit
from acmescan.study.loci import loci
from acmescan.study.stream import Study

_SHOWN = 12
_FDR = 0.05
_WEAK_TPM = 1

Truth = dict[str, dict[str, str]]  # the rows of truth.tsv by gene


class Effect(NamedTuple):
    """A causal pair's refitted log2 allelic fold change, with its 95% interval."""

    tpm: float
    gene: str
    truth: float
    estimate: float
    low: float
    high: float


def read_truth(path: Path) -> Truth:
    """truth.tsv."""
    with path.open(newline="") as file:
        return {row["gene_id"]: row for row in csv.DictReader(file, delimiter="\t")}


def effects(truth: Truth, results: Results) -> list[Effect]:
    """The causal pairs that have an estimate, from the weakest gene to the strongest."""
    causal = {gene: row["variant_id"] for gene, row in truth.items() if row["variant_id"]}
    study, found = Study.reopen(results.folder), []
    ids = study.inputs.genes.ids
    for locus in loci(
        study,
        [
            row
            for row, gene in enumerate(ids)
            if gene in causal and study.inputs.genes.skipped[row] is None
        ],
    ):
        gene, block, own = ids[locus.gene], locus.block, locus.gene_set
        if (row := block.labels["variant_id"].index(causal[gene]).as_py()) < 0:
            continue
        fit = refit(own.design, own.expression, block.variants.values[None, [row]])
        if np.isfinite(estimate := fit.log2_afc.item()):
            tpm, true = float(truth[gene]["beta0"]), float(truth[gene]["log2_afc"])
            limits = fit.log2_afc_low.item(), fit.log2_afc_high.item()
            found.append(Effect(tpm, gene, true, estimate, *limits))
    return sorted(found)


def egenes(truth: Truth, results: Results) -> tuple[int, int]:
    """How many of the scan's eGenes have a causal variant, and how many have none."""
    genes = results.genes.select(["gene_id", "qvalue_cauchy"]).drop_null().to_pydict()
    causal = [
        bool(truth[g]["variant_id"]) for g, q in zip(*genes.values(), strict=True) if q <= _FDR
    ]
    return sum(causal), len(causal) - sum(causal)


@click.command(help=__doc__)
@click.argument("table", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(table: Path, folder: Path) -> None:
    truth, results = read_truth(table), open_results(folder)
    known = effects(truth, results)
    click.echo(f"\n{'Gene':<10}{'TPM':>8}{'true fold':>11}{'estimate':>10}  95% interval")
    for row in np.linspace(0, len(known) - 1, min(_SHOWN, len(known))).astype(int):
        tpm, gene, true, estimate, low, high = known[row]
        interval = f"{2**low:.2f} to {2**high:.2f}"
        click.echo(f"{gene:<10}{tpm:>8.1f}{2**true:>11.2f}{2**estimate:>10.2f}  {interval}")
    click.echo()
    weak = [each for each in known if each.tpm < _WEAK_TPM]
    for name, pairs in {"Causal pairs": known, f"Those under {_WEAK_TPM} TPM": weak}.items():
        if pairs:
            ratio = median(each.estimate / each.truth for each in pairs)
            covered = sum(each.low <= each.truth <= each.high for each in pairs)
            click.echo(
                f"{name}: the interval holds the truth for {covered} of {len(pairs)}. "
                f"The median log2 estimate is {ratio:.0%} of it."
            )
    causal = sum(bool(row["variant_id"]) for row in truth.values())
    if causal > len(known):
        click.echo(f"Causal pairs without an estimate: {causal - len(known)}.")
    true, false = egenes(truth, results)
    click.echo(
        f"eGenes at {_FDR:.0%} FDR, by the {results.test.title}: {true} of the {causal} true ones, "
        f"and {false} false.\n"
    )


if __name__ == "__main__":
    main()
