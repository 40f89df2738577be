"""The `query` command: chosen pairs as aligned text on a terminal, or as TSV in a pipe."""

import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.cli.options import FOLDER, Flag, command
from acmescan.formats import aligned, probability, pvalue, shortened
from acmescan.genome import Region
from acmescan.options import Count, Probability, Text
from acmescan.remarks import examples, log

if TYPE_CHECKING:
    import pyarrow as pa

    from acmescan.results.evidence import PairTest
    from acmescan.results.query import Query

# The columns that a terminal may get, in order. Of the two tests' p-values it gets only the one
# that the scan used.
_ON_A_TERMINAL = (
    *("gene_id", "variant_id", "chrom", "pos", "ref", "alt", "distance", "af", "log2_afc"),
    *("log2_afc_se", "pvalue", "pvalue_robust", "int_log2_afc", "int_pvalue", "status"),
)
# The columns that a narrow terminal may do without, the most useful first.
_IF_THERE_IS_ROOM = (
    *(("int_pvalue",), ("int_log2_afc",), ("alt",), ("af",), ("log2_afc_se",)),
    *(("chrom", "pos"), ("ref",), ("status",), ("distance",)),
)
_AS_EXPORTED = ("effect", "effect_se")  # These are not stored, but computed as `export` does.
_FOLD_CHANGES = {"log2_afc", "log2_afc_se", *_AS_EXPORTED}
_LONGEST_ALLELE, _SHORTEST_ID, _GAP = 10, 12, 2  # in characters
_LEFT_ALIGNED = ("gene_id", "variant_id", "chrom", "ref", "alt", "status")
_ROWS_ALIGNED_TOGETHER = 10_000

Cells = dict[str, list[str]]  # The text of each column, with the column's name as its first cell.

_GENE_HELP = "A gene's symbol, or its ID with or without the version."
_P_MAX_HELP = "The largest F-test pvalue; after --pair-columns lean, the largest pvalue_robust."


@command(
    FOLDER,
    Flag("--gene genes", Text("ID"), _GENE_HELP, repeated=True),
    Flag("--variant variants", Text("ID"), "A variant's ID.", repeated=True),
    Flag("--region regions", Text("REGION"), "A region, such as chr1:100-200.", repeated=True),
    Flag("--p-max", Probability(zero=True, metavar="P"), _P_MAX_HELP),
    Flag("--top", Count(1), "Print only the N strongest pairs, by the scan's test."),
    Flag("--columns", Text("NAMES"), "The columns to print, separated by commas."),
)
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

    --gene, --variant and --region may be repeated, to allow any of several. A terminal gets the
    main columns that fit its width; a pipe or a file gets TSV with every column and digit.
    --columns may also name effect and effect_se, as `export` gives them for coloc and mashr.
    """
    from acmescan.export import text
    from acmescan.results.evidence import TESTS_BY_NAME
    from acmescan.results.query import Query, find_gene
    from acmescan.results.reader import Results, warn_if_uncorrected

    results, terminal = Results(folder), sys.stdout.isatty()
    names = list(results.schema.names)
    if columns is not None:
        chosen = list(dict.fromkeys(name.strip() for name in columns.split(",")))
        names = results.known_columns(chosen, _AS_EXPORTED)
    elif terminal:
        other_test = {"pvalue", "pvalue_robust"} - {results.test.pvalue}
        names = [name for name in _ON_A_TERMINAL if name in names and name not in other_test]
    rows = [find_gene(results.genes, results.folder, name) for name in genes]
    wanted = Query(results, rows, variants, [Region.parse(each) for each in regions], p_max)
    _explain_gaps(wanted)
    if _FOLD_CHANGES.intersection(names):
        warn_if_uncorrected(results)

    tests = [test for test in TESTS_BY_NAME.values() if terminal and test.pvalue in names]
    read = list(dict.fromkeys([*names, *(test.unbounded for test in tests)]))
    tables = _select(wanted, top, read)
    if not (first := list(islice(tables, 1))):
        log.info("No pair matches.")
    if terminal:
        _print_aligned(names, _rows(chain(first, tables), tests), chosen=columns is not None)
    else:
        sys.stdout.buffer.write(text.header(names))
        for table in chain(first, tables):
            sys.stdout.buffer.writelines(text.lines(table))
        sys.stdout.flush()


def _select(wanted: "Query", top: int | None, names: list[str]) -> Iterator["pa.Table"]:
    """Yield the matching pairs with the named columns, computing any that are not stored."""
    read = wanted.pairs if top is None else partial(wanted.top, top)
    if (stored := [name for name in names if name not in _AS_EXPORTED]) == names:
        yield from read(names)
        return
    from acmescan.export.effects import evidence, evidence_columns

    for pairs in read(list(dict.fromkeys([*stored, *evidence_columns(wanted.results)]))):
        exported = evidence(wanted.results, pairs)
        for name in _AS_EXPORTED:
            pairs = pairs.append_column(name, exported[name])
        yield pairs.select(names)


def _explain_gaps(wanted: "Query") -> None:
    """Warn of genes, chromosomes and p-values that the query asks for and the scan left out."""
    for row in wanted.genes:
        (gene,) = wanted.results.genes.slice(row, 1).to_pylist()
        if gene["skipped"]:
            log.warning(f"{gene['gene_id']} was skipped: {gene['skipped'].replace('_', ' ')}.")
    scanned = dict.fromkeys(
        region.chrom for part in wanted.results.parts for region in part.regions
    )
    for chrom in sorted({region.chrom for region in wanted.regions} - set(scanned)):
        log.warning(f"The scan has no chromosome {chrom}, only {examples(scanned)}.")
    if wanted.p_max is not None and wanted.p_column != "pvalue":
        log.info(f"These lean pairs have no F test, so --p-max applies to {wanted.p_column}.")
    if (kept := wanted.results.settings["p_threshold"]) < (wanted.p_max or 0):
        log.warning(f"The scan kept only the pairs with p up to {kept:g}.")


def _rows(tables: Iterable["pa.Table"], tests: Sequence["PairTest"]) -> Iterator[dict[str, Any]]:
    """Yield each pair as a dict. P-values become text, since the smallest underflow as floats."""
    for table in tables:
        for start in range(0, len(table), _ROWS_ALIGNED_TOGETHER):
            pairs = table.slice(start, _ROWS_ALIGNED_TOGETHER)
            rows = pairs.to_pylist()
            for test in tests:
                for row, strength in zip(rows, test.strength(pairs).tolist(), strict=True):
                    if row[test.pvalue] is not None:
                        row[test.pvalue] = pvalue(strength)
            yield from rows


def _print_aligned(names: list[str], rows: Iterator[dict[str, Any]], chosen: bool) -> None:
    """Print the rows in aligned columns. A long answer comes in stretches, each with a header.

    If the user has `chosen` the columns, all are shown, in several tables if one would be too
    wide. Otherwise the least useful columns are dropped until the rest fit the terminal.
    """
    room = shutil.get_terminal_size().columns
    while stretch := list(islice(rows, _ROWS_ALIGNED_TOGETHER)):
        cells = {name: [name, *(_cell(name, row[name]) for row in stretch)] for name in names}
        click.echo(
            "\n\n".join(_split_to_fit(cells if chosen else _trimmed_to_fit(cells, room), room))
        )


def _cell(name: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return value if value.isprintable() else repr(value)
    if isinstance(value, float):
        return probability(value) if name.endswith("pvalue") else f"{value:z.3f}"
    return str(value)


def _width(cells: Cells) -> int:
    return sum(max(map(len, column)) + _GAP for column in cells.values()) - _GAP


def _trimmed_to_fit(cells: Cells, room: int) -> Cells:
    """The essential columns, with IDs cut short if need be, and whichever others fit."""
    cells = cells | {
        name: [shortened(each, _LONGEST_ALLELE) for each in cells[name]] for name in ("ref", "alt")
    }
    kept = {name: cells[name] for name in cells if name not in chain(*_IF_THERE_IS_ROOM)}
    for name in ("variant_id", "gene_id"):
        most = max(_SHORTEST_ID, max(map(len, kept[name])) + room - _width(kept))
        kept[name] = [shortened(each, most) for each in kept[name]]
    for group in _IF_THERE_IS_ROOM:
        if _width(wider := kept | {name: cells[name] for name in group if name in cells}) <= room:
            kept = wider
    return {name: kept[name] for name in cells if name in kept}


def _split_to_fit(cells: Cells, room: int) -> Iterator[str]:
    """Yield aligned tables, each with as many of the columns as fit in `room` characters."""
    tables: list[Cells] = []
    for name, column in cells.items():
        if not tables or _width(tables[-1] | {name: column}) > room:
            tables.append({})
        tables[-1][name] = column
    for table in tables:
        left = [k for k, name in enumerate(table) if name in _LEFT_ALIGNED]
        yield aligned(list(zip(*table.values(), strict=True)), left)
