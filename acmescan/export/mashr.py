"""Writes matrices of effects and standard errors across result folders, for mashr.

mashr takes a strong set, of each gene's best pair in any folder, and a random set of pairs. To
match pairs across folders, each has a *key*: a seeded 64-bit hash of its gene and of its variant's
site. `matching` says what a site and its side are.

A first pass over the parts finds each gene's strongest key, and the smallest keys, which are a
uniform sample of the pairs of all folders. A second pass collects those keys' estimates. So few
parts are held at a time, however many folders there are and however each was cut.
"""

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
from acmescan.export import matching, text
from acmescan.export.effects import evidence, evidence_columns
from acmescan.export.parts import IndexedPairs, UniqueIds
from acmescan.export.target import target
from acmescan.model.significance.robust import mix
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
        self.gene_ids, self._genes = matching.matched_genes(folders)
        self._gene_hashes = matching.seeded_hashes(self.gene_ids, "gene", seed)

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
        site, side = matching.sites(variants, self._seed)
        gene, strength = self._genes[folder][pairs.gene[rows]], results.test.strength(pairs.table)
        key = mix(site[variant] + self._gene_hashes[gene])
        return _KeyedPart(
            folder, variants, variant, estimates[:, rows], strength[rows], gene, key, side[variant]
        )


Chosen = tuple[NDArray[np.uint64], NDArray[np.intp]]  # keys, and their sides or EITHER_SIDE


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
    return {"strong": strong, "random": (keys, np.full(len(keys), matching.EITHER_SIDE))}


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
        row, side, sign, repeated = matching.line_up(self._seen[:, place], chosen[1])
        place, found, swapped = place[row], sign != 0, sign < 0
        effects, errors = self._values
        effect = np.where(swapped, -effects[1 - side, place], effects[side, place])
        se = np.where(swapped, errors[1 - side, place], errors[side, place])
        effect[~found] = se[~found] = np.nan
        keep = found.any(axis=1)
        log.info(
            f"The {name} set has {keep.sum():,} pairs, {found.all(axis=1).sum():,} of them in "
            f"every folder. Signs flipped for swapped alleles: {swapped.sum():,}."
        )
        if repeated:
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
    conditions = matching.context_names(folders, "mashr needs a random sample of all pairs")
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
    by_id = arrow.from_numpy(matching.needs_id(labels))
    return text.joined([site, pc.if_else(by_id, labels["variant_id"], alleles)], "_")
