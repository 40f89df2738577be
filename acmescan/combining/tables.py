"""Makes the two tables of a combined folder. docs/combine.md explains their columns."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import ndtr

import acmescan.arrow as arrow
from acmescan.combining.contexts import Contexts
from acmescan.combining.donors import RESIDUALS, Donors
from acmescan.combining.leads import Leads
from acmescan.model.effects.refit import REFIT_COLUMNS
from acmescan.model.pooling.folds import ContextFolds, difference_pvalues, pooled_fold
from acmescan.model.significance.permutation import storey
from acmescan.model.significance.pvalues import qvalues
from acmescan.pairstats.base import ESTIMATE, PROBABILITY
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.query import take

_GENES_AT_A_TIME = 128


def genes_table(contexts: Contexts, leads: Leads, folds: ContextFolds, donors: Donors) -> pa.Table:
    """genes.parquet: a row for each gene, with its lead, its pooled effect and both tests."""
    count = len(contexts.gene_ids)
    pooled, differs = np.empty((len(REFIT_COLUMNS), count)), np.empty(count)
    for start in range(0, count, _GENES_AT_A_TIME):
        genes = range(start, min(start + _GENES_AT_A_TIME, count))
        own = ContextFolds(*(each[genes] for each in folds))
        correlation = donors.correlations(RESIDUALS, genes)
        pooled[:, genes] = pooled_fold(own.log2_afc, own.log2_afc_se, correlation)
        differs[genes] = difference_pvalues(own, correlation, donors.residual_df)
    # A lead that was picked for its effect in one context seems to differ there by chance, so its
    # test is corrected for all the variants that could have been picked. So is any lead if the
    # correlations were only bounded, since the pooled test is then not independent of this one.
    picked = (leads.lead_context >= 0) | (not donors.exact)
    differs = np.minimum(differs * np.where(picked, leads.variants, 1), 1)

    estimated = np.isfinite(folds.log2_afc)
    # The fold change of a single context keeps its own interval, which need not be symmetric.
    alone = (estimated.sum(axis=1) == 1) & np.isfinite(folds.log2_afc_low).any(axis=1)
    for row, name in enumerate(REFIT_COLUMNS):
        pooled[row, alone] = getattr(folds, name)[alone][estimated[alone]]
    names = [contexts.names[k] if k >= 0 else None for k in leads.lead_context.tolist()]
    probabilities = {
        "pvalue_pooled": leads.pvalue_pooled,
        "pvalue": leads.pvalue,
        "qvalue": storey(leads.pvalue, DEFAULT_FDR)[0],
        "pvalue_differs": differs,
        "qvalue_differs": qvalues(differs),
    }
    columns = {
        **_columns_of(contexts.gene_labels()),
        "n_variants": arrow.from_values(leads.variants, pa.int32()),
        **_columns_of(leads.labels),
        "lead_context": arrow.from_strings(names),
        "n_contexts": arrow.from_values(estimated.sum(axis=1), pa.int32()),
        **{k: arrow.from_values(v, ESTIMATE) for k, v in zip(REFIT_COLUMNS, pooled, strict=True)},
        **{k: arrow.from_values(v, PROBABILITY) for k, v in probabilities.items()},
    }
    return pa.table(columns)


def contexts_table(
    contexts: Contexts, leads: Leads, folds: ContextFolds, af: NDArray, qvalue: NDArray
) -> pa.Table:
    """contexts.parquet: a row for each gene in each context that tests it.

    `af` is the frequency of the lead's ALT allele and `qvalue` the gene's own, (genes, contexts).
    """
    gene, context = tested = np.nonzero(contexts.rows >= 0)
    z = leads.z[tested].astype(np.float64)
    columns = {
        "gene_id": take(contexts.gene_labels(), gene)["gene_id"],
        "context": arrow.from_strings(contexts.names).take(arrow.from_numpy(context)),
        "n": arrow.from_values(contexts.column("n")[tested], pa.int32()),
        "af": arrow.from_values(af[tested], ESTIMATE),
        **{k: arrow.from_values(getattr(folds, k)[tested], ESTIMATE) for k in REFIT_COLUMNS},
        "z": arrow.from_values(z, ESTIMATE),
        "pvalue": arrow.from_values(2 * ndtr(-np.abs(z)), PROBABILITY),
        "gene_qvalue": arrow.from_values(qvalue[tested], PROBABILITY),
    }
    return pa.table(columns)


def _columns_of(table: pa.Table) -> dict[str, pa.ChunkedArray]:
    return dict(zip(table.column_names, table.columns, strict=True))
