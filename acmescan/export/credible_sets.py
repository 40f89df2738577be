"""Writes the eQTL Catalogue's two tables of fine-mapping: credible sets and log Bayes factors."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.finemap.tables import FACTOR_COLUMNS
from acmescan.errors import InputError
from acmescan.export import catalogue, text
from acmescan.export.catalogue import VariantNames, chromosome_names
from acmescan.export.effects import evidence, evidence_columns
from acmescan.export.parts import LABELS
from acmescan.export.target import target
from acmescan.remarks import CodedWarning, log
from acmescan.results import sealed
from acmescan.results.ahead import each_part
from acmescan.results.folder import BAYES_FACTORS
from acmescan.results.query import take
from acmescan.results.reader import PairsPart, Results

SET_COLUMNS = (
    *("molecular_trait_id", "gene_id", "cs_id", "variant", "rsid", "cs_size", "pip"),
    *("pvalue", "beta", "se", "z", "cs_min_r2", "region"),
)
LBF_COLUMNS = (
    *("molecular_trait_id", "region", "variant", "chromosome", "position"),
    *(name.replace("lbf_", "lbf_variable") for name in FACTOR_COLUMNS),
)


def write(results: Results, out: Path, threads: int) -> list[Path]:
    """Write `out`.credible_sets.tsv.gz and `out`.lbf_variable.txt.gz."""
    sets, source = results.credible_sets(), results.folder / BAYES_FACTORS
    if not sealed.is_sound(source):
        raise InputError("this file is missing or damaged.", "Run finemap again.", path=source)
    if not out.name or out.suffix in (".gz", ".tsv", ".txt"):
        remedy = "Give a prefix such as exports/liver, to which the two endings are added."
        raise InputError("--out is not a prefix.", remedy, path=out)
    names = VariantNames(results, threads)
    paths = [Path(f"{out}.credible_sets.tsv.gz"), Path(f"{out}.lbf_variable.txt.gz")]
    with (
        target(paths[0], results) as first,
        target(paths[1], results) as second,
        pq.ParquetFile(source) as file,
    ):
        factors = _Factors(file)
        rows = [_set_rows(results, sets, names, factors.regions, threads)] if len(sets) else []
        text.write(first, SET_COLUMNS, rows, zipped=True)
        text.write(second, LBF_COLUMNS, factors.sorted_rows(names), zipped=True)
    catalogue.remove_index(paths[1])
    return paths


def _set_rows(
    results: Results, sets: pa.Table, names: VariantNames, regions: dict[str, str], threads: int
) -> pa.Table:
    """The table of SET_COLUMNS: a row for each member of each set, and for each of its rsIDs."""
    ids = text.joined([sets["gene_id"], sets["set"]], "_L")
    sizes = Counter(ids.to_pylist())
    marginal = _marginal(results, sets, threads)
    rsids, rows, rsid_of = catalogue.rsids_of(sets, np.arange(len(sets)))
    columns = {
        "molecular_trait_id": sets["gene_id"],
        "gene_id": catalogue.unversioned(sets["gene_id"]),
        "cs_id": ids,
        "variant": names(sets),
        "cs_size": arrow.from_numpy(np.array([sizes[name] for name in ids.to_pylist()])),
        "pip": sets["pip"],
        "pvalue": marginal["pvalue"],
        "beta": marginal["effect"],
        "se": marginal["effect_se"],
        "z": pc.divide(marginal["effect"], marginal["effect_se"]),
        "cs_min_r2": pc.multiply(sets["purity"], sets["purity"]),
        "region": arrow.from_strings([regions[gene] for gene in sets["gene_id"].to_pylist()]),
    }
    table = take(pa.table(columns), rows).append_column("rsid", take(rsids, rsid_of))
    return table.select(SET_COLUMNS)


def _marginal(results: Results, sets: pa.Table, threads: int) -> pa.Table:
    """The `evidence` of the scan's own pair for each row of `sets`."""
    members = sets["variant_id"].unique()

    def keys(pairs: pa.Table) -> pa.Array:
        return text.cells(pairs.select(["gene_id", *LABELS]).columns)

    def of_members(part: PairsPart) -> pa.Table:
        pairs = part.read(["gene_id", *LABELS, *evidence_columns(results)])
        return pairs.filter(pc.is_in(pairs["variant_id"], members))

    found = [pairs for _, pairs in each_part(results, of_members, threads, lambda _: None)]
    pairs = pa.concat_tables(found) if found else results.schema.empty_table()
    rows = pc.index_in(keys(sets), keys(pairs))
    if rows.null_count:
        message = f"Members of sets whose pair the scan did not keep have NA: {rows.null_count:,}."
        log.warning(CodedWarning("set_members_without_pairs", message))
    return pa.table(evidence(results, pairs.take(rows)))


class _Factors:
    """Reads bayes_factors.parquet a row group at a time, since it may be too large to hold.

    The file goes gene by gene, and the layout by position. A first pass notes where each row group
    starts, and each gene's `regions`.
    """

    def __init__(self, file: pq.ParquetFile) -> None:
        self._file = file
        self._chromosomes: dict[str, int] = {}  # numbered as they come
        self._least_places = []
        spans: dict[tuple[str, str], list[int]] = defaultdict(list)
        for group in range(file.num_row_groups):
            table = file.read_row_group(group, ["gene_id", "chrom", "pos"], use_threads=False)
            self._least_places.append(self._places(table).min())
            table = table.append_column("name", chromosome_names(table))
            ends = table.group_by(["gene_id", "name"], use_threads=False).aggregate(
                [("pos", "min"), ("pos", "max")]
            )
            for row in ends.to_pylist():
                spans[row["gene_id"], row["name"]] += row["pos_min"], row["pos_max"]
        self.regions = {g: f"chr{name}:{min(pos)}-{max(pos)}" for (g, name), pos in spans.items()}

    def _places(self, table: pa.Table) -> NDArray[np.int64]:
        """(rows,): numbers that ascend in genome order."""
        coded, known = chromosome_names(table).dictionary_encode(), self._chromosomes
        numbers = [known.setdefault(name, len(known)) for name in coded.dictionary.to_pylist()]
        return np.array(numbers)[arrow.to_numpy(coded.indices)] << 32 | arrow.to_numpy(table["pos"])

    def sorted_rows(self, names: VariantNames) -> Iterator[pa.Table]:
        """Yield LBF_COLUMNS by position. A row waits until no later group can precede it."""
        held: list[pa.Table] = []
        places = np.empty(0, np.int64)
        for group in range(self._file.num_row_groups):
            table = self._file.read_row_group(group, use_threads=False)
            rows = pa.concat_tables([*held, self._rows(table, names)])
            places = np.concatenate([places, self._places(table)])
            order = np.argsort(places, kind="stable")
            ready = places[order] <= min(self._least_places[group + 1 :], default=places.max())
            yield take(rows, order[ready])
            held, places = [take(rows, order[~ready])], places[order[~ready]]

    def _rows(self, table: pa.Table, names: VariantNames) -> pa.Table:
        """One row group with the columns of the layout."""
        genes = table["gene_id"].combine_chunks().dictionary_encode()
        regions = arrow.from_strings([self.regions[gene] for gene in genes.dictionary.to_pylist()])
        site = [names(table), chromosome_names(table), table["pos"]]
        # An effect that is absent has a Bayes factor of 1.
        factors = [
            arrow.from_numpy(np.nan_to_num(arrow.to_numpy(table[n]))) for n in FACTOR_COLUMNS
        ]
        return pa.table(
            [table["gene_id"], regions.take(genes.indices), *site, *factors], LBF_COLUMNS
        )
