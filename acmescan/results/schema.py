"""The columns of the pairs table, and how they are stored."""

import pyarrow as pa

from acmescan.model.acme.tile import EFFECTS, TESTS
from acmescan.model.interaction.pairs import INTERACTION
from acmescan.model.rivals.compare import column_names
from acmescan.results.manifest import StoredSettings

INTERVAL = ("log2_afc_low", "log2_afc_high")  # in the gene-level tables
TEXT_COLUMNS = ("gene_id", "variant_id", "chrom", "ref", "alt", "status")
# Estimates do not compress, so only these are worth a codec's time.
REPEATING = frozenset((*TEXT_COLUMNS, "pos", "n", "af"))


def pairs_schema(
    settings: StoredSettings, format_version: int, interaction: bool = False
) -> pa.Schema:
    """That of a scan with these settings."""
    required = {"gene_id", "variant_id", "chrom", "pos", "n", "af", "status"}
    if not settings["trans"]:
        required.add("distance")
    columns = {
        "gene_id": pa.string(),
        "variant_id": pa.string(),
        "chrom": pa.string(),
        "pos": pa.int32(),
        "ref": pa.string(),
        "alt": pa.string(),
        "distance": pa.int32(),
        "n": pa.int32(),
        "af": pa.float32(),
        **dict.fromkeys(EFFECTS, pa.float32()),
        **dict.fromkeys(TESTS, pa.float64()),
        "status": pa.string(),
    }
    if format_version > 1:
        columns |= {"z_robust": pa.float32(), "pvalue_robust": pa.float64()}
    for name in (*column_names(settings["compare"]), *(INTERACTION if interaction else ())):
        columns[name] = pa.float64() if name.endswith("pvalue") else pa.float32()
    return pa.schema(pa.field(name, kind, name not in required) for name, kind in columns.items())
