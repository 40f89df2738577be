"""Writes matrices of effects and standard errors across result folders, for mashr.

mashr takes a strong set, of each gene's best pair in any folder, and a random set of pairs. To
match pairs across folders, each has a *key*: a seeded 64-bit hash of its gene, its position and its
alleles in either order. Its *side*, 0 or 1, says which way round the alleles are.

A first pass over the parts finds each gene's strongest key, and the smallest keys, which are a
uniform sample of the pairs of all folders. A second pass collects those keys' estimates. So few
parts are held at a time, however many folders there are and however each was cut.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.export import text
from acmescan.export.effects import evidence, evidence_columns
from acmescan.export.parts import IndexedPairs, UniqueIds, is_symbolic
from acmescan.export.target import target
from acmescan.genome import chrom_key
from acmescan.inputs.phenotypes.genes import match_genes
from acmescan.model.significance.robust import hashes, mix
from acmescan.remarks import CodedWarning, log
from acmescan.results.ahead import Advance, each_part
from acmescan.results.query import take
from acmescan.results.reader import PairsPart, Results

_ESTIMATES = ("effect", "effect_se")
_FILES = ("bhat", "shat", "pairs")


@dataclass(frozen=True)
class _KeyedPart:
    """The pairs of a part that have an effect and a standard error."""

    folder: int
    variants: pa.Table  # their labels
    variant: NDArray[np.int64]  # indexes those
    estimates: NDArray[np.float32]  # (_ESTIMATES, pairs)
    strength: NDArray[np.float64]  # -log10 p
    gene: NDArray[np.intp]  # indexes the genes of all folders
    key: NDArray[np.uint64]
    side: NDArray[np.intp]  # 0 or 1: which way round the alleles are


class _Folders:
    """Several result folders, with their genes matched and their pairs given keys."""

    def __init__(self, folders: Sequence[Results], seed: int, threads: int) -> None:
        self.folders, self._seed, self._threads = folders, seed, threads
        self.gene_ids: list[str] = []  # as the first folder that has each spells it
        self._genes: list[NDArray[np.intp]] = []
        for results in folders:
            ids = results.genes["gene_id"].to_pylist()
            spelling = match_genes(ids, self.gene_ids)
            self.gene_ids += [name for name in ids if name not in spelling]
            place = {name: index for index, name in enumerate(self.gene_ids)}
            self._genes.append(np.array([place[spelling.get(name, name)] for name in ids]))
        self._gene_hashes = self._hashes(self.gene_ids, "gene")

    def parts(self, advance: Advance) -> Iterator[_KeyedPart]:
        """Yield every part of every folder."""
        for folder, results in enumerate(self.folders):
            for _, part in each_part(results, partial(self._keyed, folder), self._threads, advance):
                yield part

    def _keyed(self, folder: int, part: PairsPart) -> _KeyedPart:
        """Read one part of the folder with this number, and give its usable pairs their keys."""
        results = self.folders[folder]
        pairs = IndexedPairs.read(results, part, evidence_columns(results))
        tested = evidence(results, pairs.table)
        estimates = np.array([arrow.to_numpy(tested[name]) for name in _ESTIMATES], np.float32)
        rows = np.flatnonzero(np.isfinite(estimates).all(axis=0) & (estimates[1] > 0))
        variants, variant = pairs.variants(), pairs.variant[rows]
        site, side = self._sites(variants)
        gene, strength = self._genes[folder][pairs.gene[rows]], results.test.strength(pairs.table)
        key = mix(site[variant] + self._gene_hashes[gene])
        return _KeyedPart(
            folder, variants, variant, estimates[:, rows], strength[rows], gene, key, side[variant]
        )

    def _sites(self, variants: pa.Table) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
        """Each variant's hash, which is the same with its alleles swapped, and its side."""
        chrom = self._column_hashes(variants["chrom"], "chr")
        place = mix(arrow.to_numpy(variants["pos"]).astype(np.uint64) + chrom)
        ref, alt = (self._column_hashes(variants[name], "allele") for name in ("ref", "alt"))
        alleles = ref + alt
        if (by_id := _needs_id(variants)).any():
            alleles = np.where(
                by_id, self._column_hashes(variants["variant_id"], "allele"), alleles
            )
        return mix(place + alleles), (ref < alt).astype(np.intp)

    def _column_hashes(self, column: pa.ChunkedArray, kind: str) -> NDArray[np.uint64]:
        """Hash a column of text, whatever its case or its spelling of chromosomes."""
        coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
        spell = chrom_key if kind == "chr" else str.upper
        names = [spell(name or "") for name in coded.dictionary.to_pylist()]
        return self._hashes(names, kind)[arrow.to_numpy(coded.indices)]

    def _hashes(self, names: Sequence[str], kind: str) -> NDArray[np.uint64]:
        """Hash names with the seed. `kind` keeps a gene apart from an allele of the same name."""
        return hashes([f"{self._seed} {kind} {name}" for name in names])


def _needs_id(variants: pa.Table) -> NDArray[np.bool_]:
    """(variants,): whether position and alleles leave open which variant it is."""
    return is_symbolic(variants) | arrow.to_numpy(variants["alt"].is_null())


Chosen = tuple[NDArray[np.uint64], NDArray[np.intp]]  # keys, and their sides or _EITHER
_EITHER = -1


def _choose(parts: Iterator[_KeyedPart], genes: int, size: int) -> dict[str, Chosen]:
    """The first pass, which picks the keys.

    Returns:
        The "strong" set, with the best pair of each of the `genes`, and the "random" set of up to
        `size` pairs.
    """
    best = np.full(genes, -1.0)
    top_key, top_side = np.zeros(genes, np.uint64), np.zeros(genes, np.intp)
    keys = np.empty(0, np.uint64)
    for part in parts:
        strength, before = part.strength, best.copy()
        np.fmax.at(best, part.gene, strength)
        rows = np.flatnonzero((strength == best[part.gene]) & (strength > before[part.gene]))
        improved, first = np.unique(part.gene[rows], return_index=True)
        top_key[improved], top_side[improved] = part.key[rows[first]], part.side[rows[first]]

        small = part.key[part.key < keys[-1]] if len(keys) == size else part.key
        keys = np.union1d(keys, small)[:size]
    strong = top_key[best >= 0], top_side[best >= 0]
    return {"strong": strong, "random": (keys, np.full(len(keys), _EITHER))}


class _Estimates:
    """The second pass, which collects every folder's estimates for sorted keys, on both sides."""

    def __init__(self, keys: NDArray[np.uint64], folders: _Folders) -> None:
        self._keys, self._folders = keys, folders
        shape = (2, len(keys), len(folders.folders))
        self._seen = np.zeros(shape, np.int16)
        self._values = np.zeros((len(_ESTIMATES), *shape), np.float32)
        self._labels: list[pa.Table] = []
        self._label_row = np.full(shape[:2], -1)  # in those tables, one after the other

    def add(self, part: _KeyedPart) -> None:
        """Take in the pairs of a part that have one of the keys."""
        place = np.searchsorted(self._keys, part.key) % len(self._keys)
        rows = np.flatnonzero(self._keys[place] == part.key)
        side, place = part.side[rows], place[rows]
        np.add.at(self._seen[:, :, part.folder], (side, place), 1)
        for values, own in zip(self._values, part.estimates, strict=True):
            values[side, place, part.folder] = own[rows]
        new = self._label_row[side, place] < 0
        self._label_row[side[new], place[new]] = self._label_row.max() + 1 + np.arange(new.sum())
        genes = [self._folders.gene_ids[gene] for gene in part.gene[rows[new]].tolist()]
        labels = take(part.variants, part.variant[rows[new]])
        self._labels.append(labels.add_column(0, "gene_id", arrow.from_strings(genes)))

    def matrices(self, name: str, chosen: Chosen) -> tuple[NDArray, NDArray, pa.Table]:
        """Line up the folders' estimates for the set called `name`, and log how well they match.

        Returns:
            The effects and the standard errors, each (pairs, folders) with NaN where a folder lacks
            the pair or has it twice, and a table of the pairs' labels.
        """
        place = np.searchsorted(self._keys, chosen[0])
        seen = self._seen[:, place]
        # A folder with both A/AT and AT/A shows that these are two variants, not one swapped.
        # Any other pair has its alleles the way round of the first folder that has it.
        distinct = seen.min(axis=0).max(axis=1) > 0
        first = np.argmax(seen.max(axis=0) > 0, axis=1)
        sides = np.where(distinct, chosen[1], seen[1, np.arange(len(place)), first] > 0)[:, None]
        row, side = np.nonzero((sides == [0, 1]) | (sides == _EITHER))
        place = place[row]
        same = self._seen[side, place]
        swapped = np.where(distinct[row, None], 0, self._seen[1 - side, place])
        effects, errors = self._values
        effect = np.where(same, effects[side, place], -effects[1 - side, place])
        se = np.where(same, errors[side, place], errors[1 - side, place])
        found = same + swapped == 1
        effect[~found] = se[~found] = np.nan
        keep = found.any(axis=1)
        log.info(
            f"The {name} set has {keep.sum():,} pairs, {found.all(axis=1).sum():,} of them in "
            f"every folder. Signs flipped for swapped alleles: {np.sum(found & (swapped > 0)):,}."
        )
        if repeated := np.count_nonzero(same + swapped > 1):
            message = f"Left out of the {name} set, as their variant is repeated: {repeated:,}."
            log.warning(CodedWarning("repeated_variants", message))
        if not found.all(axis=1).any():
            message = (
                f"No {name} pair is in every folder. Check that they use the same gene IDs, "
                "genome build and allele names."
            )
            log.warning(CodedWarning("no_shared_pairs", message))
        labels = take(pa.concat_tables(self._labels), self._label_row[side, place][keep])
        return effect[keep], se[keep], labels


def write(
    folders: Sequence[Results], out: Path, size: int, seed: int, threads: int, advance: Advance
) -> list[Path]:
    """Write the strong set and the random set.

    Args:
        folders: The scans, one for each condition.
        out: The folder to write into.
        size: How many pairs the random set has.
        seed: The seed that draws the random set.
        threads: How many threads read the parts.
        advance: Is told of the pairs that are read, each of which is read twice.

    Returns:
        The six files: effects, standard errors and labels for each set.
    """
    conditions = _conditions(folders)
    paths = {(s, kind): out / f"{s}_{kind}.tsv" for s in ("strong", "random") for kind in _FILES}
    with ExitStack() as stack:
        drafts = {key: stack.enter_context(target(path, *folders)) for key, path in paths.items()}
        matched = _Folders(folders, seed, threads)
        sets = _choose(matched.parts(advance), len(matched.gene_ids), size)
        if not len(keys := np.union1d(sets["strong"][0], sets["random"][0])):
            raise InputError("no pair has an effect size.", "Scan with looser filters.")
        estimates = _Estimates(keys, matched)
        for part in matched.parts(advance):
            estimates.add(part)
        found = {name: estimates.matrices(name, chosen) for name, chosen in sets.items()}
        ids = UniqueIds(labels for *_, labels in found.values())
        for name, (*matrices, labels) in found.items():
            row_names, labels = _row_names(labels), labels.set_column(1, "variant_id", ids(labels))
            if len(folders) > 1 and (unnamed := labels["alt"].null_count):
                message = (
                    f"Pairs of the {name} set without allele names: {unnamed:,}. They are matched "
                    "by ID; make sure that every folder counts the same allele."
                )
                log.warning(CodedWarning("pairs_without_alleles", message))
            tables = [
                pa.table([arrow.from_values(column, pa.float32()) for column in m.T], conditions)
                for m in matrices
            ]
            for kind, table in zip(_FILES, [*tables, labels], strict=True):
                table = table.add_column(0, "pair", row_names)
                text.write(drafts[name, kind], table.column_names, [table], zipped=False)
    return list(paths.values())


def _row_names(labels: pa.Table) -> pa.Array:
    """A name for each pair: its gene, its position, and its alleles or else its ID."""
    site = text.joined(labels.select(["gene_id", "chrom", "pos"]).columns, "_")
    alleles = text.joined([labels["ref"], labels["alt"]], "_")
    by_id = arrow.from_numpy(_needs_id(labels))
    return text.joined([site, pc.if_else(by_id, labels["variant_id"], alleles)], "_")


def _conditions(folders: Sequence[Results]) -> list[str]:
    """Check the folders, and name each by as much of its path as tells them apart."""
    paths = [Path(os.path.abspath(results.folder)) for results in folders]
    for results, path in zip(folders, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError("this folder is named twice.", "Name it once.", path=results.folder)
        if (threshold := results.settings["p_threshold"]) < 1:
            raise InputError(
                f"this scan kept only pairs with p up to {threshold:g}, and mashr needs a random "
                "sample of all pairs.",
                "Run `acmescan scan` without --p-threshold.",
                path=results.folder,
            )
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    return [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]
