"""The columns of the pairs table, and how they are stored."""

from typing import Any

import pyarrow as pa

from acmescan.model.compare import column_names
from acmescan.model.tile import EFFECTS, TESTS
from acmescan.results.manifest import StoredSettings

INTERVAL = ("log2_afc_low", "log2_afc_high")  # in the gene-level tables
INTERACTION = ("int_log2_afc", "int_log2_afc_se", "int_pvalue")
TEXT_COLUMNS = ("gene_id", "variant_id", "chrom", "ref", "alt", "status")

_TEXT = pa.dictionary(pa.int32(), pa.string())


def pairs_schema(
    settings: StoredSettings, format_version: int, interaction: bool = False
) -> pa.Schema:
    """The schema as written. Text is handed over as dictionaries and reads back as strings."""
    required = {"gene_id", "variant_id", "chrom", "pos", "n", "af", "status"}
    if not settings["trans"]:
        required.add("distance")
    columns = {
        "gene_id": _TEXT,
        "variant_id": _TEXT,
        "chrom": _TEXT,
        "pos": pa.int32(),
        "ref": _TEXT,
        "alt": _TEXT,
        "distance": pa.int32(),
        "n": pa.int32(),
        "af": pa.float32(),
        **dict.fromkeys(EFFECTS, pa.float32()),
        **dict.fromkeys(TESTS, pa.float64()),
        "status": _TEXT,
    }
    if format_version > 1:
        columns |= {"z_robust": pa.float32(), "pvalue_robust": pa.float64()}
    for name in (*column_names(settings["compare"]), *(INTERACTION if interaction else ())):
        columns[name] = pa.float64() if name.endswith("pvalue") else pa.float32()
    return pa.schema(pa.field(name, kind, name not in required) for name, kind in columns.items())


def as_read(schema: pa.Schema) -> pa.Schema:
    """The schema that a reader sees."""
    return pa.schema(f.with_type(pa.string()) if f.type == _TEXT else f for f in schema)


def writer_options(schema: pa.Schema) -> dict[str, Any]:
    """Estimates do not compress, so only the columns that repeat are worth a codec's time."""
    text = [field.name for field in schema if field.type == _TEXT]
    repeating = {*text, "pos", "n", "af"}
    return {
        "use_dictionary": text,
        "compression": {name: "snappy" if name in repeating else "none" for name in schema.names},
        "write_statistics": ["gene_id"],
        "write_batch_size": 65536,
        "max_rows_per_page": 1 << 20,  # Readers take whole row groups, so small pages only cost.
    }
