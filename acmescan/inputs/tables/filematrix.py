"""Reads the format of the R package filematrix, in which ACMEeqtl keeps its inputs.

NAME.bmat holds little-endian values column after column, and NAME.desc.txt their shape and type.
The optional NAME.nmsrow.txt and NAME.nmscol.txt hold one name a line. ACMEeqtl has one row for each
sample.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.tables.text import read_chunks, signature

_CHROMOSOME_STEP = 10**9
_TYPES = {
    **{("double", size): f"<f{size}" for size in (4, 8)},
    **{(kind, size): f"<i{size}" for kind in ("integer", "logical") for size in (1, 2, 4, 8)},
    ("raw", 1): "u1",
}


def _sibling(path: Path, suffix: str) -> Path:
    return path.parent / (path.name.removesuffix(".bmat").removesuffix(".desc.txt") + suffix)


def is_filematrix(path: Path) -> bool:
    """Whether `path` is NAME.bmat, NAME.desc.txt or the NAME of a filematrix."""
    named = path.name.endswith((".bmat", ".desc.txt")) or not path.exists()
    return path.suffix == ".bmat" or (named and _sibling(path, ".bmat").is_file())


def location_matrix(path: Path) -> Path | None:
    """NAME_loc.bmat, if it lies beside the filematrix NAME."""
    beside = _sibling(path, "_loc.bmat")
    return beside if is_filematrix(path) and beside.is_file() else None


def _lines(path: Path) -> list[str]:
    return [line.strip() for line in b"".join(read_chunks(path)).decode().split("\n")[:-1]]


def _names(path: Path, count: int) -> list[str] | None:
    """The `count` row or column names in a file, or None if there is no such file."""
    if not path.exists():
        return None
    names = _lines(path)
    if len(names) < count or any(names[count:]):
        cause = f"the file has {len(names):,} names where the matrix needs {count:,}."
        raise InputError(cause, "Save the filematrix again.", path=path)
    return names[:count]


@dataclass(frozen=True)
class FileMatrix:
    """A memory-mapped matrix with its names, which are None where it has none."""

    path: Path  # the .bmat file
    columns: NDArray  # (ncol, nrow), C order, as stored: `columns[j]` is R's column j + 1
    row_names: list[str] | None
    column_names: list[str] | None

    @classmethod
    def open(cls, path: Path) -> "FileMatrix":
        """Open a filematrix by any name that `is_filematrix` accepts."""
        data, description = _sibling(path, ".bmat"), _sibling(path, ".desc.txt")
        signature(data)
        pairs = (line.partition("=") for line in _lines(description))
        facts = {key.strip(): value.strip() for key, _, value in pairs}
        try:
            # R writes 100000 as 1e+05.
            nrow, ncol, size = (int(float(facts[key])) for key in ("nrow", "ncol", "size"))
            dtype = np.dtype(_TYPES[facts["type"], size])
        except (KeyError, ValueError, OverflowError):
            cause = "this does not describe a filematrix by nrow, ncol, type and size."
            raise InputError(cause, "Save the filematrix again.", path=description) from None
        found = data.stat().st_size
        if min(nrow, ncol) < 0 or found != nrow * ncol * size:
            raise InputError(
                f"the file has {found:,} bytes, but {description.name} describes "
                f"{nrow:,} x {ncol:,} values of {size} bytes.",
                "It is truncated or belongs to another matrix. Copy or save it again.",
                path=data,
            )
        shape = (ncol, nrow)
        columns = np.memmap(data, dtype, "r", shape=shape) if found else np.empty(shape, dtype)
        row_names = _names(_sibling(path, ".nmsrow.txt"), nrow)
        return cls(data, columns, row_names, _names(_sibling(path, ".nmscol.txt"), ncol))

    def numbers(self, index: slice | NDArray[np.intp] = slice(None)) -> NDArray[np.float64]:
        """`columns[index]` as a new array of floats, with NaN for R's NA."""
        stored = self.columns[index]
        values = np.array(stored, np.float64)
        if stored.dtype.kind == "i" and stored.itemsize >= 4:  # smaller integers cannot hold NA
            values[stored == -(2**31)] = np.nan
        return values

    def locations(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Decode ACMEeqtl's locations, which are stored as 1e9 x chromosome + position.

        Returns:
            The chromosome numbers and the positions, each (ncol, nrow). The number is 0 for a plain
            position, which names no chromosome.
        """
        values = self.numbers()
        bad = ~((values >= 0) & (values < 2**53) & (values == np.floor(values)))
        if bad.any():
            column, row = np.argwhere(bad)[0]
            raise InputError(
                f"{values[column, row]} is not a location.",
                "Give whole numbers: a position, or 1e9 x chromosome + position.",
                path=self.path,
                place=f"row {row + 1}",
            )
        return np.divmod(values.astype(np.int64), _CHROMOSOME_STEP)
