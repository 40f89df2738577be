"""Gives `permute` its shrunk fold changes. `model.effects.shrinkage` has the model.

A unit reads its genes' variants once more, because the model needs their LD with the top variant.
It takes their tests from the scan, or makes them again if the scan kept only some pairs. It stores
each gene's evidence in its part. Finishing learns the prior from all the parts.
"""

from collections import Counter, defaultdict
from collections.abc import Generator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.effects import shrinkage
from acmescan.model.gene_set import GeneSet
from acmescan.results.folder import EGENES
from acmescan.results.query import gene_rows
from acmescan.results.reader import Results
from acmescan.study.block import Block
from acmescan.study.stream import Study
from acmescan.study.windows import merge

SHRUNK = "log2_afc_shrunk"
# The column of a part that holds the evidence of a group's members, one after another, with the
# best member first.
EVIDENCE = pa.field("evidence", pa.list_(pa.float32()))

_VARIANTS_AT_A_TIME = 4096


class TopPairs(NamedTuple):
    """The position and the robust z of each gene's top pair in the scan. Arrays are (genes,)."""

    pos: NDArray
    z: NDArray

    @classmethod
    def of(cls, results: Results) -> "TopPairs":
        """The top pairs in genes.parquet."""
        return cls(*(arrow.to_numpy(results.genes[name]) for name in ("pos", "z_robust")))


class _Tests(NamedTuple):
    """The tests of one gene against some of its variants."""

    z: NDArray
    pos: NDArray
    classes: NDArray
    is_contender: NDArray[np.bool_]
    genotypes: NDArray  # Only the contenders' genotypes are kept.


class _StoredTests:
    """Hands out the robust z of some genes' pairs, from a scan that kept every pair.

    The parts hold a gene's pairs in the order in which the study's blocks give its variants.
    """

    def __init__(self, results: Results, genes: Sequence[int]) -> None:
        first, last = (arrow.to_numpy(results.genes[k]) for k in ("first_shard", "last_shard"))
        numbers = {k for gene in genes for k in range(int(first[gene]), int(last[gene]) + 1)}
        pieces: dict[int, list[NDArray]] = {gene: [] for gene in genes}
        for part in (results.parts[k] for k in sorted(numbers) if results.parts[k].rows):
            table = part.read(["gene_id", "z_robust"], coded=True).unify_dictionaries()
            ids, z = table["gene_id"].combine_chunks(), arrow.to_numpy(table["z_robust"])
            rows = gene_rows(results, pa.table({"gene_id": ids.dictionary}))
            gene = rows[arrow.to_numpy(ids.indices)]
            starts = np.flatnonzero(np.diff(gene, prepend=-1))
            for row, run in zip(gene[starts].tolist(), np.split(z, starts[1:]), strict=True):
                if row in pieces:
                    pieces[row].append(run.copy())  # A view would keep the whole part in memory.
        self._left = {gene: np.concatenate(own) for gene, own in pieces.items()}

    def take(self, genes: NDArray, pairs: Pairs) -> NDArray:
        """The z (pairs,) of the next block's pairs, whose gene is an index into `genes`."""
        counts, taken = np.bincount(pairs.gene), []
        for member in np.flatnonzero(counts).tolist():
            gene, count = int(genes[member]), counts[member]
            taken.append(self._left[gene][:count])
            self._left[gene] = self._left[gene][count:]
        return np.concatenate(taken)


def gather_evidence(
    results: Results, study: Study, genes: Sequence[int], tops: TopPairs
) -> Generator[None, None, dict[int, NDArray[np.float64]]]:
    """Make the `shrinkage.gene_evidence` of some genes, and yield where the work may be stopped.

    Returns:
        The evidence by gene. A gene whose top pair has no robust test is left out.
    """
    windows, evidence = study.windows, {}
    testable = [gene for gene in genes if np.isfinite(tops.z[gene])]
    stored = _StoredTests(results, testable) if results.settings["p_threshold"] == 1 else None
    for gene_set in study.gene_sets(np.array(testable)) if testable else []:
        held: dict[int, list[_Tests]] = defaultdict(list)
        reaches = {gene: windows.reach(gene) for gene in gene_set.genes.tolist()}
        ends = {gene: windows.origin[each.chrom] + each.end for gene, each in reaches.items()}
        for block in study.blocks(merge(list(reaches.values())), _VARIANTS_AT_A_TIME, Counter()):
            for gene, tests in _tests(study, gene_set, block, tops, stored).items():
                held[gene].append(tests)
            # A gene is summed up as soon as its window is passed, which frees its genotypes.
            for gene in [gene for gene in held if ends[gene] < block.place[-1]]:
                evidence[gene] = _summed(held.pop(gene), tops.pos[gene], tops.z[gene])
            yield None
        evidence |= {gene: _summed(own, tops.pos[gene], tops.z[gene]) for gene, own in held.items()}
    return evidence


def _tests(
    study: Study, gene_set: GeneSet, block: Block, tops: TopPairs, stored: _StoredTests | None
) -> dict[int, _Tests]:
    """The robust tests of a block's cis pairs, by gene."""
    variants = gene_set.for_test(gene_set.restrict(block.variants))
    if not len(pairs := study.cis_pairs(gene_set.genes, block).among(variants.varies)):
        return {}
    pos, variants = block.pos[variants.varies], variants.select(variants.varies)
    if stored:
        z = stored.take(gene_set.genes, pairs)
    else:
        tile, scores = Tile(gene_set.samples.tested.design, variants), gene_set.scores()
        z = tile.fit(scores, pairs, linear_only=True).robust_columns(scores, np.float32)["z_robust"]
    if np.isnan(z).any():
        z, pairs = z[~np.isnan(z)], pairs.select(~np.isnan(z))
    found, edges = (
        {},
        np.searchsorted(pairs.gene, np.arange(len(gene_set.genes) + 1, dtype=np.int32)),
    )
    for member in np.flatnonzero(np.diff(edges)).tolist():
        gene, own = int(gene_set.genes[member]), slice(edges[member], edges[member + 1])
        rows, tss = pairs.variant[own].astype(np.intp), int(study.windows.tss[gene])
        places = pos.take(rows)
        classes = shrinkage.variant_classes(places - tss, variants.af.take(rows))
        is_contender = shrinkage.are_contenders(z[own], tops.z[gene].item())
        is_contender |= places == int(tops.pos[gene])
        genotypes = variants.values[rows[is_contender]]
        found[gene] = _Tests(z[own], places, classes, is_contender, genotypes)
    return found


def _summed(pieces: list[_Tests], top_pos: int, top_z: float) -> NDArray[np.float64]:
    """A gene's evidence, from all its tests. The top variant is known by its position and its z."""
    tests = _Tests(*map(np.concatenate, zip(*pieces, strict=True)))
    contenders = np.flatnonzero(tests.is_contender)
    misfit = np.abs(tests.z[contenders] - top_z) + (tests.pos[contenders] != top_pos)
    top = int(misfit.argmin())
    return shrinkage.gene_evidence(tests.z, tests.classes, contenders, tests.genotypes, top)


def evidence_column(groups: Sequence[Sequence[int]], evidence: Mapping[int, NDArray]) -> pa.Array:
    """The column `EVIDENCE` of some groups, each given with its best member first.

    A group whose best member has no evidence gets an empty list.
    """
    tables = [
        [evidence[g] for g in group if g in evidence and group[0] in evidence] for group in groups
    ]
    offsets = np.cumsum([0, *map(len, tables)]) * np.prod(shrinkage.EVIDENCE_SHAPE)
    values = np.array([table for own in tables for table in own], np.float32).ravel()
    return pa.ListArray.from_arrays(
        arrow.from_numpy(offsets.astype(np.int32)), arrow.from_numpy(values)
    )


def shrunk_fold_changes(evidence: pa.ChunkedArray, log2_afc: pa.ChunkedArray) -> pa.Array:
    """The column `SHRUNK`, from each group's `EVIDENCE` and the fold change of its top pair.

    The prior is learnt from all members of the groups, since the best ones alone are a biased
    sample. With too few groups, every value is missing.
    """
    lists, shares = evidence.combine_chunks(), np.full(len(evidence), np.nan)
    starts = arrow.offsets(lists) // np.prod(shrinkage.EVIDENCE_SHAPE)
    known = np.diff(starts) > 0
    if len(lists) >= shrinkage.FEWEST_GENES and known.any():
        tables = arrow.to_numpy(lists.values).reshape(-1, *shrinkage.EVIDENCE_SHAPE)
        prior = shrinkage.fit_prior(tables)
        shares[known] = shrinkage.replicating_shares(tables[starts[:-1][known]], prior)
    return arrow.from_values(shares * arrow.to_numpy(log2_afc), pa.float32())


def why_not_shrunk(results: Results) -> str:
    """Why a folder has no shrunk fold changes, as a clause. It is empty if the folder has them."""
    if results.settings["trans"]:
        return "only cis effects are shrunk"
    if not results.format.refits:
        return f"shrinking needs the refit, which format version {results.format.version} lacks"
    if (receipt := results.receipt_of("permute")) is None:
        return "shrinking is done by permute, which has not been run"
    if (count := receipt["counts"]["genes"]) < shrinkage.FEWEST_GENES:
        tested = "groups" if "groups" in receipt["inputs"] else "genes"
        return (
            f"learning how far to shrink takes {shrinkage.FEWEST_GENES} {tested}, and this "
            f"analysis has {count}"
        )
    return ""


def shrinkage_in_words(results: Results) -> dict[str, str]:
    """A labelled line for a summary: how far the eGenes' fold changes were shrunk, or why not."""
    if reason := why_not_shrunk(results):
        return {"Shrunk fold changes": f"missing: {reason}"}
    egenes, fdr = results.egenes(), results.receipt_of("permute")["settings"]["fdr"]
    q, whole, shrunk = (arrow.to_numpy(egenes[name]) for name in ("qvalue", "log2_afc", SHRUNK))
    text = f"{SHRUNK} in {EGENES}"
    if (found := (q <= fdr) & (np.abs(shrunk) > 0)).any():
        share = np.median(shrunk[found] / whole[found])
        text += f"; the median eGene keeps {share:.0%} of its log2_afc"
    return {"Shrunk fold changes": text}
