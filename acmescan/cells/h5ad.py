"""Opens an .h5ad file without loading it: its cells' annotations, its genes and its raw counts."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.cells.matrix import CellMatrix
from acmescan.errors import InputError
from acmescan.inputs.tables.table import name_key
from acmescan.remarks import Remarks, examples

_COUNTS_LAYER = re.compile(r"layers/(raw)?[_. ]?(umi)?[_. ]?(counts?|s)?", re.IGNORECASE)
# The names of the columns of var that hold each thing, best first, as `name_key` spells them.
_ID_COLUMNS = ("geneids", "geneid", "ensemblid", "ensemblids", "ensemblgeneid", "featureid")
_SYMBOL_COLUMNS = ("featurename", "genesymbols", "genesymbol", "genename", "genenames", "symbol")
_TYPE_COLUMNS = ("featuretypes",)
_CHUNK_CACHE = 32 << 20  # Bytes. A compressed chunk that two pieces share is unpacked only once.


def import_anndata(purpose: str) -> Any:
    """The optional package anndata. If it is absent, the error says how to install it."""
    try:
        return import_module("anndata")
    except ImportError:
        raise InputError(
            f"{purpose} needs the optional package anndata.",
            'Install it with `pip install ".[anndata]"` in a clone of acmescan, or with '
            "`pip install anndata`.",
        ) from None


def as_text(values: Any) -> list[str]:
    """Some values of a pandas column as cells of a table. A missing value is the empty string."""

    def text(value: Any) -> str:
        if isinstance(value, float | np.floating) and value.is_integer():
            value = int(value)  # A column of whole numbers becomes float if it has a gap.
        return re.sub(r'[\s"]+', " ", str(value)).strip()

    pairs = zip(np.asarray(values), np.asarray(values.isna()), strict=True)
    return ["" if missing else text(value) for value, missing in pairs]


class GeneNames(NamedTuple):
    """What to call the columns of the counts."""

    ids: list[str]  # distinct
    symbols: list[str] | None  # None if the file has none
    kept: NDArray[np.bool_]  # (columns,): False for a feature that is not a gene


class CellFile:
    """An open .h5ad file. Use `open_cells` to get one."""

    def __init__(self, path: Path, stored: Any) -> None:
        self.path, self._stored = path, stored
        if "obs" not in stored or "var" not in stored:
            raise _not_h5ad(path)
        if hasattr(stored["obs"], "dtype"):
            raise InputError(
                "this file has the layout of anndata before version 0.7.",
                "Read it with anndata.read_h5ad, and write it again with write_h5ad.",
                path=path,
            )

    def _read(self, element: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # anndata remarks on each part of an older file.
            return import_module("anndata.io").read_elem(element)

    @cached_property
    def _older_obs(self) -> Any:
        """All of obs, if its columns cannot be read one by one, as in version 0.7. Else None."""
        obs = self._stored["obs"]
        return self._read(obs) if "__categories" in obs else None

    @cached_property
    def columns(self) -> list[str]:
        """The names of the columns of obs."""
        names = np.ravel(self._stored["obs"].attrs.get("column-order", [])).tolist()
        return [name.decode() if isinstance(name, bytes) else str(name) for name in names]

    def column(self, name: str) -> Any:
        """One column of obs, as a pandas Series with a value for each cell."""
        import pandas as pd

        if name not in self.columns:
            remedy = f"Its columns are: {', '.join(self.columns) or 'none'}."
            raise InputError(f"obs has no column {name!r}.", remedy, path=self.path)
        if self._older_obs is not None:
            return self._older_obs[name]
        return pd.Series(self._read(self._stored["obs"][name]))

    def counts(self, layer: str | None, remarks: Remarks) -> CellMatrix:
        """Find the raw counts, and say which matrix they are.

        Args:
            layer: "X", "raw" or a layer's name, or None to look for whole numbers. X, raw and a
                layer that is called counts or the like come first. Of those, the one with the most
                genes is taken, because the sum over all genes is the best measure of depth.
            remarks: Told which matrix was taken.
        """
        places = ["X", "raw/X", *(f"layers/{name}" for name in self._stored.get("layers", ()))]
        every = (CellMatrix(self.path, self._stored[at]) for at in places if at in self._stored)
        matrices = {matrix.name: matrix for matrix in every if matrix.readable}
        if layer is not None:
            spellings = (f"layers/{layer}", layer.replace("raw.X", "raw/X"), f"{layer}/X")
            if (name := next((each for each in spellings if each in matrices), None)) is None:
                remedy = f"It has: {', '.join(map(_shown, matrices)) or 'none'}."
                raise InputError(f"the file has no layer {layer!r}.", remedy, path=self.path)
            judged = {name: matrices[name]}
        else:
            judged = matrices
        faults = {name: matrix.first_fault() for name, matrix in judged.items()}
        if not (sound := [name for name, fault in faults.items() if fault is None]):
            found = "; ".join(f"{_shown(name)} {fault}" for name, fault in faults.items())
            others = [_shown(name) for name in matrices if name not in judged]
            raise InputError(
                f"raw counts are needed, and {found or 'the file has no matrix'}. Sums of "
                "normalised values have no fold changes.",
                f"Try another --layer: {', '.join(others)}."
                if others
                else "Save the counts from before normalising, as in layers['counts']. If these "
                "are estimated counts, round them.",
                path=self.path,
            )
        usual = [name for name in sound if _COUNTS_LAYER.fullmatch(name)]
        usual += [name for name in sound if name in ("X", "raw/X")]
        if not usual and len(sound) > 1:
            cause = f"several layers hold whole numbers: {', '.join(map(_shown, sound))}."
            raise InputError(cause, "Name the raw counts with --layer.", path=self.path)
        taken = max(usual or sound, key=lambda name: matrices[name].shape[1])
        rest = ", ".join(_shown(name) for name in sound if name != taken)
        ending = f" Whole numbers are also in {rest}; --layer chooses." if rest else ""
        remarks.decide(f"The raw counts are taken from {taken}.{ending}")
        return matrices[taken]

    def genes(self, matrix: CellMatrix, remarks: Remarks) -> GeneNames:
        """The IDs and symbols of a matrix's columns.

        Files from 10x have symbols as their names and IDs in a column. Those of CELLxGENE have it
        the other way round. Stable IDs are preferred, since they match annotations best.
        """
        var = self._read(self._stored["raw/var" if matrix.name == "raw/X" else "var"])
        if len(var) != matrix.shape[1]:
            cause = f"{matrix.name} has {matrix.shape[1]:,} columns, for {len(var):,} genes."
            raise InputError(cause, "Write the file again with anndata.", path=self.path)
        spelt = {name_key(str(name)): name for name in var.columns}

        def column(keys: tuple[str, ...]) -> list[str] | None:
            return next((as_text(var[spelt[key]]) for key in keys if key in spelt), None)

        ids, symbols, stable = as_text(var.index), column(_SYMBOL_COLUMNS), column(_ID_COLUMNS)
        if stable and stable != ids and all(stable) and len(set(stable)) >= len(set(ids)):
            remarks.decide(f"Genes go by the IDs in var, such as {stable[0]} for {ids[0]}.")
            ids, symbols = stable, symbols or ids
        kept, types = np.ones(len(ids), bool), column(_TYPE_COLUMNS)
        if types and "Gene Expression" in types:  # Antibody counts would distort the depths.
            kept = np.array(types) == "Gene Expression"
            remarks.drop("features", "not_gene_expression", np.array(ids)[~kept].tolist())
        unique = distinct([name or "unnamed" for name in ids], "-")
        if changed := [new for new, old in zip(unique, ids, strict=True) if new != old]:
            remarks.warn(
                "repeated_gene_names",
                f"Genes that repeat an earlier gene's name were given a number: {len(changed):,} "
                f"({examples(changed)}). A scan finds no location for them.",
            )
        return GeneNames(unique, symbols or (ids if changed else None), kept)


def distinct(names: list[str], joint: str, key: Any = str) -> list[str]:
    """Make names distinct under `key`, by adding `joint` and a number to each repeat of a name."""
    reserved, used, result = set(map(key, names)), set(), []
    for name in names:
        new, number = name, 1
        while key(new) in used or (number > 1 and key(new) in reserved):
            number += 1
            new = f"{name}{joint}{number}"
        used.add(key(new))
        result.append(new)
    return result


def _shown(name: str) -> str:
    """A matrix as --layer names it."""
    return "raw" if name == "raw/X" else name.removeprefix("layers/")


def _not_h5ad(path: Path) -> InputError:
    return InputError(
        "this is not an .h5ad file, or it was cut short.",
        "Give a file that anndata can read. docs/single-cells.md tells how to write one from "
        "Seurat.",
        path=path,
    )


@contextmanager
def open_cells(path: Path) -> Iterator[CellFile]:
    """Open an .h5ad file for reading. Raises `InputError` if it is not one."""
    import_anndata("pseudobulk")
    import h5py  # It comes with anndata.

    try:
        path.open("rb").close()
    except OSError as error:
        cause = f"cannot read this file ({error.strerror})."
        raise InputError(cause, "Check the path and its permissions.", path=path) from error
    try:
        # Many shared file systems have no locks, and a reader needs none.
        stored = h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE)
    except OSError:
        try:  # A program that has the file open already, with locks, must be joined on its terms.
            stored = h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE)
        except OSError as error:
            raise _not_h5ad(path) from error
    with stored:
        yield CellFile(path, stored)
