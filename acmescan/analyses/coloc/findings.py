"""The files that a colocalisation leaves in a result folder, and how to put them into words."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.arrow import Row
from acmescan.formats import aligned, counted, labelled, number, shortened, summary_text
from acmescan.results.folder import COLOC
from acmescan.results.manifest import Dropped
from acmescan.results.reader import Results
from acmescan.results.receipt import StepSettings
from acmescan.results.records import Stamped, read_record, require

COLOCALISED, DISTINCT, UNDECIDED = VERDICTS = ("colocalised", "distinct", "undecided")
HYPOTHESES = tuple(f"pp_h{number}" for number in range(5))
TABLE = pa.schema(
    {"gene_id": pa.string(), "symbol": pa.string(), "set": pa.int32()}
    | {"gwas_trait": pa.string(), "gwas_signal": pa.int32(), "verdict": pa.string()}
    | dict.fromkeys(HYPOTHESES, pa.float64())
    | {"n_variants": pa.int32(), "set_share": pa.float64(), "gwas_share": pa.float64()}
    | {"several_signals": pa.bool_(), "variant_id": pa.string(), "chrom": pa.string()}
    | {"pos": pa.int32(), "ref": pa.string(), "alt": pa.string(), "variant_pp": pa.float64()}
    | dict.fromkeys(("gwas_z", "gwas_effect", "gwas_effect_se"), pa.float32())
    | dict.fromkeys(("log2_afc", "log2_afc_se"), pa.float32())
    | {"direction": pa.int8()}
    | dict.fromkeys(("gwas_per_doubling", "gwas_per_doubling_se"), pa.float32())
)
# What the plots show of the GWAS: -log10 p, or for a fine-mapped study log10 of the Bayes factor.
LOCI = pa.schema(
    {"gwas_trait": pa.string(), "gwas_signal": pa.int32()}
    | {"chrom": pa.string(), "pos": pa.int32(), "strength": pa.float32()}
)
_MOST_LISTED = 40


class ColocRecord(Stamped):
    """The contents of coloc/NAME.json."""

    source: str  # The name of the file or folder that --gwas gave.
    settings: StepSettings
    fine_mapped: bool
    ratios: bool  # Whether the effects are logarithms of odds ratios or hazard ratios.
    sets: int  # All the folder's credible sets, whether near a signal or not.
    rows: int  # Those of the GWAS.
    decisions: list[str]
    warnings: list[str]
    warning_codes: NotRequired[list[str]]
    dropped: Dropped


def files_of(name: str) -> tuple[str, str, str]:
    """The paths, from the result folder, of one result's table, its record and its loci."""
    return f"{COLOC}/{name}.parquet", f"{COLOC}/{name}.json", f"{COLOC}/loci/{name}.parquet"


def table_of_rows(rows: Sequence[Row]) -> pa.Table:
    """Rows in the layout `TABLE`. A value that is absent or NaN becomes a missing one."""
    arrays = []
    for field in TABLE:
        values = [row.get(field.name) for row in rows]
        if field.type == pa.string():
            arrays.append(arrow.from_strings(values))
        else:
            arrays.append(arrow.from_values(np.array(values, float), pa.float64()).cast(field.type))
    return pa.Table.from_arrays(arrays, schema=TABLE)


@dataclass(frozen=True)
class Colocalisation:
    """One finished colocalisation of a result folder: its name, its record and its table's rows."""

    name: str
    record: ColocRecord
    rows: list[Row]

    @classmethod
    def read(cls, results: Results, name: str) -> "Colocalisation":
        """Read the result of this name. If the folder lacks it, `InputError` is raised."""
        rows, path = results.coloc(name).to_pylist(), results.folder / files_of(name)[1]
        record = read_record(path, ColocRecord)
        require(record, ColocRecord, path)
        assert record is not None
        return cls(name, record, rows)

    @property
    def colocalised(self) -> list[Row]:
        """The rows with that verdict, the surest first."""
        found = [row for row in self.rows if row["verdict"] == COLOCALISED]
        return sorted(found, key=lambda row: -row["pp_h4"])

    def trait(self, row: Row) -> str:
        """What to call the GWAS's trait in one row."""
        return shortened(row["gwas_trait"] or self.name)

    def direction(self, row: Row) -> str:
        """A colocalised row's direction in words, or why it has none."""
        if row["direction"] is not None:
            way = "higher" if row["direction"] > 0 else "lower"
            risk = "risk of " if self.record["ratios"] else ""
            return f"higher expression, {way} {risk}{self.trait(row)}"
        if row["log2_afc"] is None:
            return "unknown: no fold change"
        if row["gwas_z"] is not None:
            return "unknown: the variant alone has no clear fold change"
        return f"unknown: no effect of this allele on {self.trait(row)} is known"

    def facts(self) -> dict[str, str]:
        """The counts with which the summary and the report open, by their labels."""
        record, verdicts = self.record, Counter(row["verdict"] for row in self.rows)
        near = len({(row["gene_id"], row["set"]) for row in self.rows})
        genes = len({row["gene_id"] for row in self.colocalised})
        told = {verdict: verdicts[verdict] for verdict in VERDICTS if verdicts[verdict]}
        least = record["settings"]["min_overlap"]
        lacking = sum(row["verdict"] is None and row["set_share"] < least for row in self.rows)
        untold = {
            "where the GWAS lacks the set's likely variants": lacking,
            "where the scan lacks the GWAS's likely variants": verdicts[None] - lacking,
        }
        signals = f"a GWAS signal (p up to {record['settings']['gwas_p']:g})"
        several = sum(bool(row["several_signals"]) for row in self.rows if row["verdict"])
        assumed = "one GWAS signal in each gene's window"
        if several:
            assumed += f"; {several:,} of the verdicts are in windows that clearly have more"
        if record["fine_mapped"]:
            signals, assumed = f"its signals, making {len(self.rows):,} pairs", ""
        return {
            "GWAS": f"{record['source']}, with {record['rows']:,} rows" if record["rows"] else "",
            "Rows not used": counted(record["dropped"].get("gwas_rows", {})),
            "Credible sets": f"{near:,} of {record['sets']:,} are near {signals}",
            "Verdicts": counted(told),
            "No verdict": counted({why: count for why, count in untold.items() if count}),
            "Assumed": assumed,
            "Colocalised genes": f"{genes:,}, at pp_h4 over {record['settings']['min_pp']:g}",
        }

    def blocks(self) -> list[str]:
        """The blocks of text of a summary: the counts, and then the colocalised genes."""
        return [labelled(self.facts()), *gene_listing([(self, row) for row in self.colocalised])]

    def summary(self, folder: Path) -> str:
        """What the command prints."""
        where = f"Results are in {folder / files_of(self.name)[0]}."
        return summary_text(self.blocks(), self.record["warnings"], where)


def colocalisations(results: Results) -> list[Colocalisation]:
    """All of a folder's finished colocalisations."""
    return [Colocalisation.read(results, name) for name in results.coloc_names()]


def gene_listing(hits: Sequence[tuple[Colocalisation, Row]]) -> list[str]:
    """The block of a summary that lists any colocalised rows. A row may name its "context"."""
    if not hits:
        return []
    lines = [["Colocalised", "set", "variant", "pp_h4", "per doubling (SE)", "direction"]]
    for found, row in hits[:_MOST_LISTED]:
        gene = shortened(row["symbol"] or row["gene_id"]) + "*" * bool(row["several_signals"])
        gene += f" in {row['context']}" if "context" in row else ""
        where = [gene, str(row["set"]), shortened(row["variant_id"], 24)]
        lines.append([*where, f"{row['pp_h4']:.3f}", doubling_text(row), found.direction(row)])
    listing = aligned(lines, left=(0, 2, 5))
    if len(hits) > _MOST_LISTED:
        listing += f"\nThe table has {len(hits) - _MOST_LISTED:,} more."
    if any(row["several_signals"] for _, row in hits[:_MOST_LISTED]):
        listing += "\n* The GWAS has several signals here, and the strongest was compared."
    return [listing]


def doubling_text(row: Row) -> str:
    """A row's `gwas_per_doubling` with its standard error, or nothing if it has none."""
    value, se = row["gwas_per_doubling"], row["gwas_per_doubling_se"]
    if value is None or math.isinf(value):
        return ""
    return f"{value:+.3g} ({number(se, '.2g')})"
