"""The settings of `pseudobulk`. They stand apart so that `--help` can read them without NumPy."""

from dataclasses import dataclass

from acmescan.errors import InputError
from acmescan.options import REQUIRED, Count, Settings, Text, option


@dataclass(frozen=True)
class PseudobulkSettings(Settings):
    """Which cells are summed together, and where their counts are."""

    sample: tuple[str, ...] = option(
        REQUIRED,
        Text("COLUMN"),
        "The column of obs that names each cell's donor or sample. Repeat it for a sample that is "
        "made of several columns, such as donor and then time.",
        repeated=True,
    )
    by: tuple[str, ...] = option(
        (),
        Text("COLUMN"),
        "The column of obs that names each cell's type. Each value becomes a context. May be "
        "repeated.  [default: one context, all]",
        repeated=True,
        none_is_default=True,
    )
    min_cells: int = option(10, Count(1), "Drop a sample from a context where it has fewer cells.")
    layer: str | None = option(
        None,
        Text("NAME"),
        "Where the raw counts are: X, raw, or the name of a layer.  [default: found]",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sample:
            raise InputError("no column names the samples.", "Give one with --sample.")
