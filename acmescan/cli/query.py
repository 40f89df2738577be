"""`query`."""

import sys
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.cli.options import Probability, folder_argument
from acmescan.errors import InputError
from acmescan.formats import aligned, pvalue
from acmescan.genome import Region
from acmescan.remarks import examples, log

if TYPE_CHECKING:
    import pyarrow as pa

    from acmescan.results.query import Query

_ON_A_TERMINAL = (
    *("gene_id", "variant_id", "chrom", "pos", "ref", "alt", "distance", "af"),
    *("log2_afc", "log2_afc_se", "pvalue", "status"),
)
_TEXT = ("gene_id", "variant_id", "chrom", "ref", "alt", "status")
_ROWS_ALIGNED_TOGETHER = 10_000


@click.command()
@folder_argument
@click.option("--gene", "genes", multiple=True, metavar="ID", help="Its version may be left out.")
@click.option("--variant", "variants", multiple=True, metavar="ID")
@click.option("--region", "regions", multiple=True, metavar="REGION", help="chr1 or chr1:100-200.")
@click.option("--p-max", type=Probability(zero=True), metavar="P", help="The largest p-value.")
@click.option("--top", type=click.IntRange(1), metavar="N", help="The N strongest, best first.")
@click.option("--columns", metavar="NAMES", help="The columns to print, separated by commas.")
def query(
    folder: Path,
    genes: tuple[str, ...],
    variants: tuple[str, ...],
    regions: tuple[str, ...],
    p_max: float | None,
    top: int | None,
    columns: str | None,
) -> None:
    """Print the pairs in DIR that meet all the conditions.

    --gene, --variant and --region may be repeated, to allow any of several. A terminal gets an
    aligned table of the main columns; a pipe or a file gets TSV with every column and digit.
    """
    from acmescan.export import text
    from acmescan.results.query import Query, column_names, find_gene
    from acmescan.results.reader import Results

    results, terminal = Results(folder), sys.stdout.isatty()
    known = column_names(results)
    names = list(_ON_A_TERMINAL) if terminal else known
    if columns is not None:
        names = list(dict.fromkeys(name.strip() for name in columns.split(",")))
    if unknown := [name for name in names if name not in known]:
        remedy = f"Choose from {', '.join(known)}."
        raise InputError(f"there is no column {unknown[0]!r}.", remedy, path=folder)
    rows = [find_gene(results, name) for name in genes]
    wanted = Query(results, rows, variants, [Region.parse(each) for each in regions], p_max)
    _explain_gaps(wanted)

    read = list(dict.fromkeys([*names, "neg_log10_p"])) if terminal else names
    tables = wanted.pairs(read) if top is None else wanted.top(top, read)
    if not (first := list(islice(tables, 1))):
        log.info("No pair matches.")
    if terminal:
        _print_aligned(names, chain(first, tables))
    else:
        sys.stdout.buffer.write(text.header(names))
        for table in chain(first, tables):
            sys.stdout.buffer.writelines(text.lines(table))
        sys.stdout.flush()


def _explain_gaps(wanted: "Query") -> None:
    """Say where the scan has less than was asked for."""
    for row in wanted.genes:
        (gene,) = wanted.results.genes.slice(row, 1).to_pylist()
        if gene["skipped"]:
            log.warning(f"{gene['gene_id']} was skipped: {gene['skipped'].replace('_', ' ')}.")
    scanned = dict.fromkeys(part.region.chrom for part in wanted.results.parts)
    for chrom in sorted({region.chrom for region in wanted.regions} - set(scanned)):
        log.warning(f"The scan has no chromosome {chrom}, only {examples(scanned)}.")
    if (kept := wanted.results.settings["p_threshold"]) < (wanted.p_max or 0):
        log.warning(f"The scan kept only the pairs with p up to {kept:g}.")


def _print_aligned(names: list[str], tables: Iterable["pa.Table"]) -> None:
    """A long answer comes in stretches, each aligned under a header of its own."""
    rows, left = _cells(names, tables), [k for k, name in enumerate(names) if name in _TEXT]
    while stretch := list(islice(rows, _ROWS_ALIGNED_TOGETHER)):
        click.echo(aligned([names, *stretch], left))


def _cells(names: list[str], tables: Iterable["pa.Table"]) -> Iterator[list[str]]:
    for table in tables:
        for batch in table.to_batches(_ROWS_ALIGNED_TOGETHER):
            for row in batch.to_pylist():
                yield [_cell(name, row) for name in names]


def _cell(name: str, row: dict[str, Any]) -> str:
    value = row[name]
    if value is None:
        return "-"
    if isinstance(value, str):
        return value if value.isprintable() else repr(value)
    if name == "pvalue":
        return pvalue(row["neg_log10_p"])
    if isinstance(value, float):
        return f"{value:.1e}" if name.endswith("pvalue") else f"{value:z.3f}"
    return str(value)
