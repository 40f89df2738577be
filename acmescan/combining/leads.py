"""The pass over the contexts' pairs, which gives each gene its evidence and its lead variant."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.combining.contexts import Contexts
from acmescan.combining.donors import SCORES, Donors
from acmescan.combining.windows import QUICK_COLUMNS, chunks
from acmescan.export.parts import LABELS
from acmescan.jobs.progress import progress
from acmescan.model.pooling.evidence import gene_evidence, pooled_z
from acmescan.remarks import Remarks, examples

# A donor may be an outlier in every context, which no context's robust scores can show. So a
# context that shares donors joins a variant's pooled test only with this many copies of each
# allele.
_FEWEST_SHARED_COPIES = 10
_FEW_MATCHES = 0.1  # A context with a smaller share of its pairs in any other draws a warning.


@dataclass(frozen=True)
class Leads:
    """Each gene's evidence and lead variant. Arrays have a row for each gene of `Contexts`.

    Attributes:
        labels: The lead's `parts.LABELS`. Every effect is that of the allele that they call ALT.
        pvalue, pvalue_pooled, lead_context, variants: As in `GeneEvidence`.
        z: (genes, contexts) the lead's normal deviates, NaN where a context has no test of it.
        swapped: (genes, contexts) whether a context has the lead's alleles the other way round.
        quick: (genes, QUICK_COLUMNS, contexts), for the contexts whose inputs are unreadable.
    """

    labels: pa.Table
    pvalue: NDArray[np.float64]
    pvalue_pooled: NDArray[np.float64]
    lead_context: NDArray[np.intp]
    variants: NDArray[np.intp]
    z: NDArray[np.float32]
    swapped: NDArray[np.bool_]
    quick: NDArray[np.float32]


def find_leads(contexts: Contexts, donors: Donors, threads: int, remarks: Remarks) -> Leads:
    """Pool the tests of every gene. `remarks` is told how well the contexts match."""
    genes, count = contexts.rows.shape
    own, samples = contexts.column("pvalue_cauchy"), np.array(donors.counts)
    pvalues, lead_context = np.full((2, genes), np.nan), np.full(genes, -1)
    variants, swapped = np.zeros(genes, np.intp), np.zeros((genes, count), bool)
    z = np.full((genes, count), np.nan, np.float32)
    quick = np.full((genes, len(QUICK_COLUMNS), count), np.nan, np.float32)
    labels: list[arrow.Row] = [{} for _ in range(genes)]
    least_maf = np.where(donors.sharing, (_FEWEST_SHARED_COPIES - 0.01) / (2 * samples), 0)
    counts: Counter[str] = Counter()
    had, matched = np.zeros((2, count))

    with progress("combine", genes) as advance:
        for chunk in chunks(contexts, (~donors.readable).tolist(), threads, counts, advance):
            has = chunk.sign != 0
            had += has.sum(axis=0)
            matched += has[has.sum(axis=1) > 1].sum(axis=0)
            counts["repeated"] += chunk.repeated
            spread = np.sqrt(2 * chunk.maf * (1 - chunk.maf)) * (chunk.maf >= least_maf[:, None])
            correlations = donors.correlations(SCORES, chunk.genes) if donors.any_shared else None
            for row, gene in enumerate(chunk.genes):
                present, columns, tests, noise = chunk.window(gene)
                # A context has no test left if all the gene's variants are repeated there.
                if not (usable := (tests == tests).any(axis=1)).all():
                    present, tests, noise = present[usable], tests[usable], noise[usable]
                    if not len(present):
                        continue
                correlation = None
                if correlations is not None:
                    correlation = correlations[row][present][:, present]
                precision = spread[present, columns] * (noise.min() / noise)[:, None]
                pooled = pooled_z(tests, precision, correlation, donors.exact)
                found = gene_evidence(
                    tests, pooled, own[gene, present], chunk.pos[columns] - contexts.tss[gene]
                )
                pvalues[:, gene], variants[gene] = found[:2], found.variants
                if found.lead_context >= 0:
                    lead_context[gene] = present[found.lead_context]
                labels[gene], quick[gene] = chunk.variant(gene, columns.start + found.lead)
                sign = labels[gene]["sign"]
                z[gene, present] = sign * tests[:, found.lead]
                swapped[gene] = chunk.sign[columns.start + found.lead] == -sign
            del chunk  # Its parts can go before those of the next are read.

    _warn_of_matches(contexts, counts, matched / np.maximum(had, 1), remarks)
    table = {name: [row.get(name) for row in labels] for name in LABELS}
    arrays = {
        name: arrow.from_values(np.array(values, float), pa.int32())
        if name == "pos"
        else arrow.from_strings(values)
        for name, values in table.items()
    }
    return Leads(
        pa.table(arrays), pvalues[0], pvalues[1], lead_context, variants, z, swapped, quick
    )


def _warn_of_matches(
    contexts: Contexts, counts: Counter[str], matched: NDArray, remarks: Remarks
) -> None:
    """Warn of what could not be matched. `matched` is each context's share of matched variants."""
    tested = contexts.rows >= 0
    shared_genes = tested[tested.sum(axis=1) > 1].sum(axis=0) / np.maximum(tested.sum(axis=0), 1)
    names = np.array(contexts.names)
    if (empty := ~tested.any(axis=0)).any():
        remarks.warn("empty_contexts", f"No pair has a p-value in {examples(names[empty])}.")
    if (apart := (shared_genes < _FEW_MATCHES) & ~empty).any():
        remarks.warn(
            "few_shared_genes",
            f"Under {_FEW_MATCHES:.0%} of the tested genes of {examples(names[apart])} are tested "
            "in any other context. Check that all use the same kind of gene ID.",
        )
    if (apart := (matched < _FEW_MATCHES) & ~empty & ~apart).any():
        remarks.warn(
            "few_shared_variants",
            f"Under {_FEW_MATCHES:.0%} of the variants of {examples(names[apart])} are in any "
            "other context. Check that all use the same genome build and allele names.",
        )
    if counts["repeated"]:
        remarks.warn(
            "repeated_variants",
            "Some variants occur twice in one context, with the same position and alleles. They "
            "are left out of that context, as it is unclear which record is meant.",
        )
    if counts["without_alleles"]:
        remarks.warn(
            "pairs_without_alleles",
            "Variants without allele names are matched by ID. Make sure that every context counts "
            "the same allele.",
        )
