"""Reads a matrix of cells by genes from an .h5ad file in pieces, and sums its rows in groups.

Whether the matrix is dense, or sparse by rows or by columns, a piece becomes a list of its values
that are not zero. Checking and summing then need to know nothing of the layout.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError

_PIECE = 1 << 20  # How many stored values are read at a time.


class _Nonzeros(NamedTuple):
    """Some values of the matrix, each with its row and its column."""

    cells: NDArray[np.integer]
    genes: NDArray[np.integer]
    values: NDArray[Any]


class CellMatrix:
    """One of a file's matrices: X, the X of raw, or a layer.

    Args:
        path: The file, for messages.
        stored: The HDF5 dataset of a dense matrix, or the group of a sparse one.

    Attributes:
        name: The matrix's place in the file, such as "layers/counts".
        shape: The numbers of cells and of genes.
        layout: "dense", "csr" (sparse by rows) or "csc" (sparse by columns).
    """

    def __init__(self, path: Path, stored: Any) -> None:
        self._path, self._stored, self.name = path, stored, stored.name.removeprefix("/")
        if hasattr(stored, "dtype"):
            self.layout, shape = "dense", stored.shape
        else:
            kind = np.ravel(stored.attrs.get("encoding-type", ""))[0]  # R writes a list of one.
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            self.layout, shape = kind.removesuffix("_matrix"), stored.attrs.get("shape")
        self.shape = () if shape is None else tuple(map(int, shape))

    @property
    def readable(self) -> bool:
        """Whether this is a matrix at all. A file without X may hold an empty placeholder."""
        return self.layout in ("dense", "csr", "csc") and len(self.shape) == 2 and all(self.shape)

    def first_fault(self) -> str | None:
        """Say why the matrix does not hold counts, judging by its first values. None if it does."""
        for entries, _ in self._pieces(range(self.shape[1])):
            if entries.values.any():
                bad = ~_as_counts(entries.values)[1]
                return f"has values such as {entries.values[bad][0]:.4g}" if bad.any() else None
        return "has only zeros"

    def sums(
        self, group: NDArray[np.intp], groups: int, genes: range, advance: Callable[[float], object]
    ) -> NDArray[np.uint32]:
        """Add up the counts of some genes within groups of cells.

        Args:
            group: (cells,) each cell's group from 0, or -1 to leave the cell out.
            groups: The number of groups.
            genes: The columns to sum.
            advance: Called after each piece, with its share of this call's work.

        Returns:
            (genes, groups) sums. They have 32 bits, since they take most of the memory.

        Raises:
            InputError: A value is not a count, or the matrix is damaged.
        """
        # The sums lie in the order in which they are met. Cells that are left out get an extra one.
        by_gene = self.layout == "csc"
        sums = np.zeros((len(genes), groups + 1), np.uint32, order="C" if by_gene else "F")
        gene_step, group_step = (groups + 1, 1) if by_gene else (1, len(genes))
        offsets = np.where(group < 0, groups, group) * group_step - genes.start * gene_step
        flat, total = sums.ravel(order="K"), 0
        for (cells, columns, values), share in self._pieces(genes):
            counts, whole = _as_counts(values)
            if not whole.all():
                at = int(whole.argmin())
                raise InputError(
                    f"{values[at]:.6g} is not a count, so {self.name} does not hold raw counts.",
                    "Name the raw counts with --layer. If these are estimated counts, round them.",
                    path=self._path,
                    place=f"cell {cells[at] + 1:,}, gene {columns[at] + 1:,}",
                )
            places = offsets.take(cells)
            places += columns * np.intp(gene_step) if by_gene else columns
            np.add.at(flat, places, counts)
            total += int(counts.sum(dtype=np.uint64))
            advance(share)
        kept = sums[:, :groups]
        # A sum that passes 2**32 wraps around, which shows in the total of them all.
        if total >= 2**32 and int(flat.sum(dtype=np.uint64)) != total:
            cause = f"in {self.name}, one gene of one sample has over 4 billion reads."
            raise InputError(cause, "Check that these are raw counts.", path=self._path)
        return kept

    def _pieces(self, genes: range) -> Iterator[tuple[_Nonzeros, float]]:
        """Yield the values of some columns in pieces, each with its share of the reading."""
        return self._dense_pieces(genes) if self.layout == "dense" else self._sparse_pieces(genes)

    def _dense_pieces(self, genes: range) -> Iterator[tuple[_Nonzeros, float]]:
        # A piece is made of whole HDF5 chunks, so that none is decompressed twice.
        chunk_rows, chunk_columns = self._stored.chunks or (1, self.shape[1])
        width = chunk_columns * max(1, _PIECE // (chunk_rows * chunk_columns))
        height = chunk_rows * max(1, _PIECE // (chunk_rows * min(width, len(genes))))
        for top in range(0, self.shape[0], height):
            for edge in range(genes.start // width * width, genes.stop, width):
                left, right = max(edge, genes.start), min(edge + width, genes.stop)
                block = self._stored[top : top + height, left:right].ravel()
                places = np.flatnonzero(block != 0)
                rows = places // (right - left)
                columns = places - rows * (right - left)
                entries = _Nonzeros(rows + top, columns + left, block[places])
                yield entries, block.size / (self.shape[0] * len(genes))

    def _sparse_pieces(self, genes: range) -> Iterator[tuple[_Nonzeros, float]]:
        # The values lie line by line. A line is a cell if they are by rows, and otherwise a gene.
        by_rows = self.layout == "csr"
        lines, across = self.shape if by_rows else self.shape[::-1]
        data, indices = self._stored["data"], self._stored["indices"]
        starts = self._stored["indptr"][:].astype(np.int64)
        stored = min(len(data), len(indices))
        if len(starts) != lines + 1 or (np.diff(starts, prepend=0, append=stored) < 0).any():
            raise self._damaged()
        begin, end = starts[[0, -1] if by_rows else [genes.start, genes.stop]].tolist()
        for start in range(begin, end, _PIECE):
            stop = min(start + _PIECE, end)
            first, last = np.searchsorted(starts, [start + 1, stop])
            lengths = np.diff(starts[first - 1 : last + 1].clip(start, stop))
            line = np.repeat(np.arange(first - 1, last), lengths)
            index, values = indices[start:stop], data[start:stop]
            if index.dtype.kind != "i":  # Other programs than anndata write other types.
                index = index.astype(np.intp)
            if index.min() < 0 or index.max() >= across:
                raise self._damaged()
            entries = _Nonzeros(line, index, values) if by_rows else _Nonzeros(index, line, values)
            if by_rows and len(genes) < across:
                wanted = (index >= genes.start) & (index < genes.stop)
                entries = _Nonzeros(*(each[wanted] for each in entries))
            yield entries, (stop - start) / (end - begin)

    def _damaged(self) -> InputError:
        cause = f"the indices of {self.name} do not fit its shape, so the file is damaged."
        return InputError(cause, "Write the file again.", path=self._path)


def _as_counts(values: NDArray[Any]) -> tuple[NDArray[np.uint32], NDArray[np.bool_]]:
    """The values as counts, and a mask of those that are counts: whole and not negative."""
    with np.errstate(invalid="ignore"):
        counts = values.astype(np.uint32)
    return counts, counts == values
