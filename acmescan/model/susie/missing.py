"""Keeps missing calls from making credible sets.

If a causal variant's missing calls are given its mean, its effect stays in the residuals of those
samples. The linked variants that do have a call there pick that effect up. They can then outrank
the causal variant, or form a second credible set. Two steps prevent this:

1. `filled_from_neighbours` predicts each missing call from a linked variant.
2. `rests_on_missing_calls` finds the weaker sets that still owe their evidence to the samples in
   which a stronger set's lead has no call.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.design import Whitened
from acmescan.model.variants import Variants

_REACH = 64  # A variant's proxies are sought among at least this many variants on each side.
_PROXIES = 3  # The best proxy may itself lack a call, so the next best are tried too.
_LEAST_R2 = 0.3
_LEAST_CHI_SQUARE = 20  # Samples times r^2. Among few samples, a lesser proxy may be chance.
# A prediction this close to a whole number becomes it, so that identical variants stay identical.
_NEARLY_WHOLE = 0.1
_STEPS_AN_ALLELE = 16  # Predictions are rounded so that `Candidates` can hold them as integers.
_CLEAR_Z = 4  # A set whose lead keeps this z-score without the doubtful samples stands by itself.
_ERRORS = 2.5  # A z-score that falls this many standard errors more than expected has collapsed.


def filled_from_neighbours(variants: Variants) -> Variants:
    """Replace missing calls by their regression on the best nearby proxy that has a call there.

    Args:
        variants: In genome order.

    Returns:
        The same variants. A call for which no proxy can vouch stays missing.
    """
    values = variants.values
    incomplete = variants.called < values.shape[1]
    if not incomplete.any():
        return variants
    filled, means = values.astype(np.float32), (2 * variants.af).astype(np.float32)
    for start in np.unique(np.flatnonzero(incomplete) // _REACH * _REACH).tolist():
        near = slice(max(0, start - _REACH), start + 2 * _REACH)
        called = (values[near] >= 0).astype(np.float32)
        centred = (values[near] - means[near, None]) * called
        rows = start + np.flatnonzero(incomplete[start : start + _REACH])
        row, sample, departure = _predictions(centred, called, rows - near.start)
        dosage = np.clip(means[rows[row]] + departure, 0, 2)
        whole = np.rint(dosage)
        fine = np.rint(dosage * _STEPS_AN_ALLELE) / _STEPS_AN_ALLELE
        filled[rows[row], sample] = np.where(abs(dosage - whole) < _NEARLY_WHOLE, whole, fine)
    return Variants.of(filled)


def _predictions(centred: NDArray, called: NDArray, rows: NDArray) -> tuple[NDArray, ...]:
    """Predict the missing calls of some variants from the other variants.

    Args:
        centred: (variants, samples) dosages less their mean, and 0 where missing.
        called: (variants, samples) 1 where there is a call, and else 0.
        rows: The variants to predict.

    Returns:
        For each call that can be predicted: its index into `rows`, its sample, and the centred
        dosage.
    """
    squares = centred * centred
    # All three sums run over the samples that have a call at both variants.
    products = centred[rows] @ centred.T
    own, theirs = squares[rows] @ called.T, called[rows] @ squares.T
    r2 = products**2 / np.maximum(own * theirs, 1e-12)
    r2[np.arange(len(rows)), rows] = 0
    proxies = np.argsort(-r2, axis=1, kind="stable")[:, :_PROXIES]

    row, sample = np.nonzero(called[rows] == 0)
    least = max(_LEAST_R2, _LEAST_CHI_SQUARE / centred.shape[1])
    usable = (r2[row[:, None], proxies[row]] >= least) & (called[proxies[row], sample[:, None]] > 0)
    found = usable.any(axis=1)
    row, sample = row[found], sample[found]
    proxy = proxies[row, usable[found].argmax(axis=1)]
    return row, sample, products[row, proxy] / theirs[row, proxy] * centred[proxy, sample]


def rests_on_missing_calls(
    trait: NDArray, leads: NDArray, missing: NDArray[np.bool_], errors: Whitened
) -> list[bool]:
    """Which credible sets collapse without the samples that lack a call at a stronger set's lead.

    Each lead is tested given the stronger leads, with and without those samples. A true signal's
    z-score falls only as the root of the share of the samples that is left.

    Args:
        trait: (samples,) the trait, whitened.
        leads: (sets, samples) the dosages of the sets' leads, strongest first, with none missing.
        missing: (sets, samples) where the genotype file has no call.
        errors: The covariates and the errors' covariance. A whitened value stays closest to its own
            sample, so leaving out the value stands for leaving out the sample.

    Returns:
        For each set, whether it should be dropped.
    """
    leads = errors.whiten(leads - leads.mean(axis=1, keepdims=True))
    kept = [0]
    for k in range(1, len(leads)):
        complete = ~missing[kept].any(axis=0)
        if not complete.all():
            others = np.column_stack([errors.basis, *leads[kept]])
            z, df = _z_score(trait, leads[k], others)
            z_left, df_left = _z_score(trait[complete], leads[k, complete], others[complete])
            share = max(df_left, 0) / max(df, 1)
            expected = abs(z) * share**0.5 - _ERRORS * (1 - share) ** 0.5
            if np.sign(z) * z_left < min(_CLEAR_Z, expected):
                continue
        kept.append(k)
    return [k not in kept for k in range(len(leads))]


def _z_score(trait: NDArray, lead: NDArray, others: NDArray) -> tuple[float, int]:
    """A lead's z-score given the columns `others`, or 0 if they explain it, and the residual df."""
    both = np.column_stack([trait, lead])
    slopes, _, rank, _ = np.linalg.lstsq(others, both, rcond=1e-8)
    (y, x), df = (both - others @ slopes).T, len(trait) - int(rank)
    if df < 2 or x @ x <= 1e-8 * (lead @ lead) or not y.any():
        return 0.0, df
    return float(x @ y / np.sqrt((x @ x) * (y @ y) / df)), df
