"""Show a scan's estimates beside the true effects of a simulated study.

python -m benchmarks.truth demo/truth.tsv demo/results
"""

import csv
from pathlib import Path
from typing import NamedTuple

import click
import pyarrow.compute as pc

from acmescan import open_results

_SHOWN = 12
_Z = 1.959964


class Effect(NamedTuple):
    """A causal pair's log2 allelic fold change."""

    gene: str
    variant: str
    truth: float
    estimate: float
    se: float


def effects(truth: Path, results: Path) -> tuple[list[Effect], int]:
    """The causal pairs that have an estimate, in the order of `truth`, and how many have none."""
    with truth.open(newline="") as file:
        rows = (row for row in csv.DictReader(file, delimiter="\t") if row["variant_id"])
        true = {(row["gene_id"], row["variant_id"]): float(row["log2_afc"]) for row in rows}
    found = {}
    columns = ["gene_id", "variant_id", "log2_afc", "log2_afc_se"]
    for pairs in open_results(results).shards(columns):
        causal = pairs.filter(pc.field("variant_id").isin([variant for _, variant in true]))
        for gene, variant, estimate, se in zip(
            *causal.drop_null().to_pydict().values(), strict=True
        ):
            found[gene, variant] = estimate, se
    known = [Effect(*pair, value, *found[pair]) for pair, value in true.items() if pair in found]
    return known, len(true) - len(known)


@click.command(help=__doc__)
@click.argument("truth", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("results", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(truth: Path, results: Path) -> None:
    known, unknown = effects(truth, results)
    click.echo(
        f"\n{'Gene':<10}{'causal variant':<24}{'true fold':>10}{'estimate':>10}  95% interval"
    )
    for gene, variant, true, estimate, se in known[:_SHOWN]:
        interval = f"{2 ** (estimate - _Z * se):.2f} to {2 ** (estimate + _Z * se):.2f}"
        click.echo(f"{gene:<10}{variant:<24}{2**true:>10.2f}{2**estimate:>10.2f}  {interval}")
    covered = sum(abs(each.estimate - each.truth) <= _Z * each.se for each in known)
    click.echo(
        f"\nThe 95% interval holds the truth for {covered} of all {len(known)} causal pairs."
    )
    click.echo(f"Causal pairs without an estimate: {unknown}.\n" if unknown else "")


if __name__ == "__main__":
    main()
