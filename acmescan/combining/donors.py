"""Finds the donors that contexts share, and the correlation that they cause in each gene.

A test is a sum over donors of genotype times score. A donor has the same genotype in every context.
So two contexts' tests of a variant without an effect have the correlation of the gene's scores,
summed over the shared donors. The errors of two refits are correlated as their residuals are. Both
are measured for each gene, since one figure for all genes would be too low for some and too high
for others.

Scores and residuals wait in scratch files, because memory could not hold those of all contexts.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.combining.contexts import Contexts
from acmescan.combining.studies import (
    by_donor,
    each_context,
    gene_batches,
    gene_sets_of,
    genotypes_at,
)
from acmescan.errors import InputError
from acmescan.export.matching import sites
from acmescan.export.parts import IndexedPairs, top_variants
from acmescan.remarks import Remarks
from acmescan.results.query import take
from acmescan.results.reader import Results
from acmescan.study.stream import Study

SCORES, RESIDUALS = "scores", "residuals"  # The kinds of scratch file.

_PANEL = 600  # The most variants by which donors are recognised in different genotype files.
_FEWEST_IN_PANEL = 100  # Two contexts that have fewer of them in common go by the donors' IDs.
_SAME_GENOTYPES = 0.9  # The least correlation of one donor's two records. Siblings have 0.5.
_CELLS_AT_A_TIME = 1 << 23


class Donors:
    """The donors of all contexts. Making this opens each context's study, and stores its scores.

    Attributes:
        readable: (contexts,) whether each scan's inputs could be opened.
        counts: How many donors each context has.
        shared: (contexts, contexts) how many donors each two have in common, or may have.
        sharing: (contexts,) whether each has a donor in common with any other.
        any_shared: Whether any context has.
        exact: Whether `correlations` are all measured. Otherwise some are upper bounds.
        residual_df: The typical degrees of freedom of a correlation; infinity if there is none.
    """

    def __init__(self, contexts: Contexts, scratch: Path, threads: int, remarks: Remarks) -> None:
        self._scratch, scans = scratch, contexts.scans
        files = contexts.genotypes
        panel = _panel(scans) if len(set(files)) > 1 else None
        found = each_context(
            lambda context: self._survey(contexts, context, panel), len(scans), scratch, threads
        )
        self.readable = np.array(["error" not in each for each in found])
        for name, each in zip(contexts.names, found, strict=True):
            if "error" in each:
                remarks.warn(
                    "inputs_unreadable",
                    f"{name} cannot be refitted, so it keeps its scan's quick fold changes and is "
                    f"left out of the test of a difference. {each['error']}",
                )
        ids = [
            each["ids"].tolist() if "ids" in each else results.manifest["samples"]
            for each, results in zip(found, scans, strict=True)
        ]
        self.counts = list(map(len, ids))
        numbers = _numbered(ids, [each.get("genotypes") for each in found], files, remarks)
        has = np.zeros((len(scans), max(map(max, numbers)) + 1), np.float32)
        for row, own in zip(has, numbers, strict=True):
            row[own] = 1
        self.shared = (has @ has.T).astype(int)
        for context in np.flatnonzero(~self.readable):
            # Only the inputs would tell which donors the samples of a sample map belong to.
            if "sample_map" in scans[context].manifest["inputs"]:
                most = np.minimum(self.counts, self.counts[context])
                self.shared[context] = self.shared[:, context] = most
        self.sharing = np.count_nonzero(self.shared, axis=1) > 1
        self.any_shared = bool(self.sharing.any())
        self.exact = not (self.sharing & ~self.readable).any()
        df = [
            each["df"]
            for each, used in zip(found, self.sharing, strict=True)
            if used and "df" in each
        ]
        self.residual_df = max(float(np.median(df)), 1) if df else np.inf

        # Only the donors of two readable contexts enter a correlation, so only they get a column.
        in_several = has[self.readable].sum(axis=0) > 1
        self._width, column = int(in_several.sum()), np.cumsum(in_several) - 1
        self._columns = {
            context: (np.flatnonzero(in_several[own]), column[own[in_several[own]]])
            for context, own in enumerate(numbers)
            if self.readable[context] and in_several[own].any()
        }

    def _survey(self, contexts: Contexts, context: int, panel: pa.Table | None) -> dict:
        """Open one context's study and store its scores. Returns what identifies its donors."""
        try:
            study = contexts.study(context)
        except InputError as error:
            return {"error": " ".join(str(error).splitlines())}
        self.store(SCORES, context, _scores(study, contexts.rows[:, context]))
        inputs = study.inputs
        columns, first = np.unique(inputs.genotype_columns, return_index=True)
        found = {
            "ids": [inputs.genotypes.samples[column] for column in columns.tolist()],
            "df": study.samples.tested.design.df,
        }
        if panel is not None:
            found["genotypes"] = genotypes_at(study, panel)[:, first]
        return found

    def store(self, kind: str, context: int, batches: Iterator[NDArray]) -> None:
        """Keep a context's values, which come as (genes, donors) for one batch after another."""
        with (self._scratch / f"{kind}-{context}").open("wb") as file:
            for values in batches:
                norms = np.sqrt(np.vecdot(values, values))[:, None]
                unit = np.divide(values, norms, out=np.zeros(values.shape), where=norms > 0)
                file.write(unit.astype(np.float32))

    def correlations(self, kind: str, genes: range) -> NDArray[np.float64]:
        """(genes, contexts, contexts): the correlation of the SCORES or of the RESIDUALS.

        Where a context's inputs are unreadable, it is the most that the shared donors allow.
        """
        count = len(self.counts)
        out = np.zeros((len(genes), count, count))
        step = max(1, _CELLS_AT_A_TIME // (count * max(self._width, 1)))
        for start in range(0, len(genes) if self._width else 0, step):
            some = genes[start : start + step]
            values = np.zeros((len(some), count, self._width), np.float32)
            for context, (own, columns) in self._columns.items():
                width, path = self.counts[context], self._scratch / f"{kind}-{context}"
                rows = np.fromfile(path, np.float32, len(some) * width, offset=4 * some[0] * width)
                values[:, context, columns] = rows.reshape(len(some), width)[:, own]
            out[start : start + step] = values @ values.mT
        if not self.exact:
            bound = self.shared / np.sqrt(np.outer(self.counts, self.counts))
            out = np.where(np.outer(self.readable, self.readable), out, bound)
        out[:, np.arange(count), np.arange(count)] = 1
        return out


def _scores(study: Study, rows: NDArray) -> Iterator[NDArray]:
    """Yield (genes, donors) the trait of the scan's test, for the genes in these `rows` of it."""
    for batch in gene_batches(study, len(rows)):
        values = np.zeros((len(batch), len(study.inputs.samples)))
        for members, gene_set in gene_sets_of(study, rows[batch]):
            samples = np.flatnonzero(gene_set.present)
            if study.format.robust_test:
                samples, trait = samples[gene_set.samples.tested.kept], gene_set.scores()
            else:
                trait = gene_set.traits
            values[members[:, None], samples] = np.nan_to_num(trait.residuals())
        yield by_donor(study, values)


def _panel(scans: Sequence[Results]) -> pa.Table:
    """The labels of some common variants that are spread over the genome.

    The genes' top variants serve if there are enough. Otherwise the scans are small, and it is
    cheap to take more from their pairs.
    """

    def common(table: pa.Table) -> NDArray[np.intp]:
        return np.flatnonzero(np.abs(arrow.to_numpy(table["af"]) - 0.5) < 0.4)

    tables = [take(top_variants(results), common(results.genes)) for results in scans]
    if sum(map(len, tables)) < _PANEL:
        for results in scans:
            for part in (part for part in results.parts if part.rows):
                pairs = IndexedPairs.read(results, part, ["af"])
                tables.append(pairs.labels(_evenly(common(pairs.table), _PANEL)))
    table = pa.concat_tables(tables)
    distinct = np.sort(np.unique(sites(table)[0], return_index=True)[1])
    return take(table, _evenly(distinct, _PANEL))


def _evenly(values: NDArray, most: int) -> NDArray:
    """Up to `most` of the values, evenly spaced."""
    return values[:: len(values) // most + 1]


def _numbered(
    ids: list[list[str]], genotypes: list[NDArray | None], files: Sequence[object], remarks: Remarks
) -> list[NDArray[np.intp]]:
    """Give each donor a number that is the same in all contexts.

    Args:
        ids: Each context's donors.
        genotypes: Each context's (panel, donors), or None if they are unknown.
        files: What identifies each context's genotype files.
        remarks: Told if the genotypes contradict the IDs.
    """
    starts = np.cumsum([0, *map(len, ids)])
    numbers = [np.arange(start, stop) for start, stop in pairwise(starts)]
    renamed, namesakes = set(), set()
    for earlier, later in sorted(combinations(range(len(ids)), 2), key=lambda pair: pair[::-1]):
        place = {name: index for index, name in enumerate(ids[earlier])}
        match = by_id = np.array([place.get(name, -1) for name in ids[later]])
        ours, theirs = genotypes[later], genotypes[earlier]
        if files[earlier] != files[later] and ours is not None and theirs is not None:
            if (by_genotype := _same_genotypes(ours, theirs)) is not None:
                match = by_genotype
            renamed |= {ids[later][k] for k in np.flatnonzero((match >= 0) & (match != by_id))}
            namesakes |= {ids[later][k] for k in np.flatnonzero((by_id >= 0) & (match != by_id))}
        numbers[later][match >= 0] = numbers[earlier][match[match >= 0]]
    if renamed:
        remarks.decide(
            f"Donors whose genotypes another context has under another ID: {len(renamed):,}."
        )
    if namesakes:
        remarks.decide(
            f"IDs that stand for different genotypes in two contexts: {len(namesakes):,}."
        )
    return [np.searchsorted(np.unique(np.concatenate(numbers)), own) for own in numbers]


def _same_genotypes(ours: NDArray, theirs: NDArray) -> NDArray[np.intp] | None:
    """For each of our donors, the one of theirs with the same genotypes, or -1.

    Both arrays are (panel, donors) and negative where missing. Returns None if too few variants are
    in both to tell.
    """
    both = (ours >= 0).any(axis=1) & (theirs >= 0).any(axis=1)
    if both.sum() < _FEWEST_IN_PANEL:
        return None
    values = np.hstack([ours[both], theirs[both]])
    called = values >= 0
    centred = called * (values - np.mean(values, axis=1, where=called, keepdims=True))
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-9)
    ours, theirs = np.hsplit(centred, [ours.shape[1]])
    match, step = np.full(ours.shape[1], -1), max(1, _CELLS_AT_A_TIME // theirs.shape[1])
    for start in range(0, len(match), step):
        likeness = ours[:, start : start + step].T @ theirs
        best = likeness.argmax(axis=1)
        match[start : start + step] = np.where(likeness.max(axis=1) > _SAME_GENOTYPES, best, -1)
    # Of identical twins, only the first can stand for their one record in the other context.
    first = np.unique(match, return_index=True)[1]
    return np.where(np.isin(np.arange(len(match)), first), match, -1)
