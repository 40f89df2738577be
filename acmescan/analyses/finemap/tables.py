"""The layout of fine-mapping's two tables: the credible sets and the Bayes factors.

A unit writes only one part, so the part holds the rows of both tables. A row of Bayes factors is
known by its missing `set`, and `both_tables` separates the two again.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.jobs.step import DonePart
from acmescan.model.effects.refit import REFIT_COLUMNS
from acmescan.model.susie import Posterior
from acmescan.results.reader import read_table
from acmescan.study.loci import ScatteredLocus

MAX_EFFECTS = 10  # The most credible sets that a gene can have.
# Each variant's natural-log Bayes factor for the gene's first set, its second, and so on.
FACTOR_COLUMNS = tuple(f"lbf_{number}" for number in range(1, MAX_EFFECTS + 1))

_VARIANT = {
    "variant_id": pa.string(),
    "chrom": pa.string(),
    "pos": pa.int32(),
    "ref": pa.string(),
    "alt": pa.string(),
}
_SETS = pa.schema(
    {"gene_id": pa.string(), "set": pa.int32()}
    | _VARIANT
    | {"af": pa.float64(), "pip": pa.float64(), "is_lead": pa.bool_(), "purity": pa.float64()}
    | {"log2_afc": pa.float64(), "log2_afc_se": pa.float64(), "status": pa.string()}
    | {"log2_afc_low": pa.float64(), "log2_afc_high": pa.float64()}
)
_FACTORS = pa.schema(
    {"gene_id": pa.string()} | _VARIANT | dict.fromkeys(FACTOR_COLUMNS, pa.float32())
)
PARTS = pa.unify_schemas([_SETS, _FACTORS])
_REPEATING = ("gene_id", "chrom", "ref", "alt")  # Much quicker to copy when dictionary-encoded.
CODED_FACTORS = pa.schema(
    field.with_type(pa.dictionary(pa.int32(), pa.string())) if field.name in _REPEATING else field
    for field in _FACTORS
)
STORAGE = {  # How Parquet stores the parts and the Bayes factors, which have a row for every pair.
    "compression": "zstd",
    "use_dictionary": [*_REPEATING, "status"],
    "column_encoding": {"pos": "DELTA_BINARY_PACKED"},
    "write_statistics": ["gene_id"],
}


def rows_of(
    gene: str, locus: ScatteredLocus, posterior: Posterior, fitted: NDArray[np.bool_]
) -> tuple[pa.Table, pa.Table]:
    """Lay out one gene's results as rows of a part.

    Args:
        gene: The gene's ID.
        locus: The gene's variants.
        posterior: SuSiE's fit, which has at least one credible set.
        fitted: (variants,), true for those that SuSiE could fit. The others get no Bayes factors.

    Returns:
        A row for each member of each set, still without fold changes, and a row of Bayes factors
        for each fitted variant.
    """
    pieces, sets = locus.pieces, posterior.sets
    labels = [block.labels.filter(arrow.from_numpy(keep)) for block, keep in pieces]
    pos = np.concatenate([block.pos[keep] for block, keep in pieces])
    af = np.concatenate([block.variants.af[keep] for block, keep in pieces])
    block, keep = pieces[0]
    chrom = block.chrom(int(keep.argmax()))
    # Taking row 0 again and again repeats a string without a Python object for each variant.
    first = arrow.from_numpy(np.zeros(len(pos), np.int32))
    variants = (
        pa.Table.from_batches([pa.concat_batches(labels)])
        .append_column("gene_id", arrow.from_strings([gene]).take(first))
        .append_column("chrom", arrow.from_strings([chrom]).take(first))
        .append_column("pos", arrow.from_numpy(pos))
    )
    members, sizes = np.concatenate([s.variants for s in sets]), [len(s.variants) for s in sets]
    number = np.repeat(np.arange(1, len(sets) + 1), sizes)
    columns = {
        "set": number,
        "af": af[members],
        "pip": posterior.pip[members],
        "is_lead": np.diff(number, prepend=0) > 0,
        "purity": np.repeat([each.purity for each in sets], sizes),
    }
    factors = (posterior.log_bayes_factors[each.effect] for each in sets)
    every = _extended(variants, dict(zip(FACTOR_COLUMNS, factors, strict=False)))
    return (
        _extended(variants.take(arrow.from_numpy(members)), columns),
        every if fitted.all() else every.filter(arrow.from_numpy(fitted)),
    )


def with_effects(members: pa.Table, effects: list[arrow.Row]) -> pa.Table:
    """Give the leads among the members of some sets their fold changes and status, in order."""
    leads = iter(effects)
    rows = [next(leads) if is_lead else {} for is_lead in members["is_lead"].to_pylist()]
    columns: dict[str, Any] = {"status": [row.get("status") for row in rows]}
    columns |= {name: np.array([row.get(name, np.nan) for row in rows]) for name in REFIT_COLUMNS}
    return _extended(members, columns)


def _extended(variants: pa.Table, columns: dict[str, Any]) -> pa.Table:
    """Add `columns` to the variants, and fill the rest of the parts' schema with missing values."""
    arrays = dict(zip(variants.column_names, variants.columns, strict=True))
    for name, values in columns.items():
        kind = PARTS.field(name).type
        is_flag = kind == pa.bool_()
        arrays[name] = arrow.from_numpy(values) if is_flag else arrow.from_values(values, kind)
    filled = [
        arrays[f.name] if f.name in arrays else pa.nulls(len(variants), f.type) for f in PARTS
    ]
    return pa.Table.from_arrays(filled, schema=PARTS)


def both_tables(part: DonePart) -> tuple[pa.Table, pa.Table]:
    """Split a part into its rows of the credible sets and its rows of the Bayes factors."""
    table = read_table(part.path, coded=_REPEATING).combine_chunks()
    in_sets = table.select(_SETS.names).filter(table["set"].is_valid())
    return in_sets.cast(_SETS), table.select(_FACTORS.names).filter(table["set"].is_null())
