"""Finds mislabelled samples, by comparing each sample's expression with every donor's genotypes.

A strong eQTL predicts expression from a genotype (Westra et al. 2011). In units of the gene's
noise, and less what hidden factors explain, a sample's expression at each eQTL is

    signal = slope x (its donor's allele count - the mean) + tau x error

The errors follow Student's t, and tau is fitted for each sample so that a noisy sample is not taken
for someone else's. An unknown allele count adds its variance to tau^2. So a *stranger*, a donor who
was never genotyped, is a row of NaN. The factors come from expression alone, because the covariates
may be mislabelled too.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from acmescan.model.ranks import quantile_normalise

MOST_SEARCHED = 2000  # At most this many samples are compared with every donor.
_FALSE_ALARMS = 0.001  # the expected number of wrongly suspected samples in a study
_LEAST_EVIDENCE = 2  # a log10 likelihood ratio, so odds of 100 to 1
_TAU_SQUARED = np.geomspace(0.25, 16, 10, dtype=np.float32)  # the grid on which tau is fitted
_T_DF = 20
_MOST_FACTORS = 30
_SHARED_R2 = 0.3  # Two genes whose residuals have a larger r^2 count as one eQTL.
_TRIALS = 500  # This many labels are made wrong on purpose, to measure the power.
_ROWS_AT_A_TIME = 256


@dataclass(frozen=True)
class Matches:
    """How well each sample fits its label. Evidence is a log10 likelihood ratio over a stranger."""

    own: NDArray[np.float64]  # (samples,): the evidence for the donor on the label
    best: NDArray[np.float64]  # (samples,): for the closest donor; NaN where none was sought
    best_donor: NDArray[np.intp]  # (samples,): -1 unless the evidence singles one out
    suspect: NDArray[np.bool_]  # (samples,): whether the label is probably wrong
    doubted: int  # how many samples match their labels weakly; the MOST_SEARCHED worst are searched
    eqtls: int  # the number of independent eQTLs that were used
    power: float  # the share of wrong labels that were noticed, when some were tried


def match_samples(
    y: NDArray, genotypes: NDArray, donors: NDArray[np.intp], rng: np.random.Generator
) -> Matches:
    """Judge whether each sample belongs to the donor on its label, and look for the right donor.

    Args:
        y: (genes, samples) expression, NaN where missing. The eQTLs' genes come first, in the order
            of `genotypes`. Any further genes help to find the hidden factors.
        genotypes: (eQTLs, donors) allele counts, NaN where missing, the strongest eQTL first.
        donors: (samples,) the labels, as columns of `genotypes`.
        rng: Picks the labels with which the power is measured.

    Returns:
        The evidence for each sample, and which samples are suspect.
    """
    scores = np.zeros(y.shape, np.float32)
    for row, values in zip(scores, y, strict=True):
        row[~np.isnan(values)] = quantile_normalise(values[None, ~np.isnan(values)])[0]
    centred = genotypes - np.nanmean(genotypes[:, donors], axis=1, keepdims=True)
    missing = np.isnan(y[: len(centred)])
    fitted = np.nan_to_num(centred[:, donors])
    first = _match(*_signal(scores, missing, fitted, centred, _factors(scores)), donors, rng)

    # Factors are better without the eQTLs in them. But taking those out by a wrong label would
    # give its sample a factor of its own, so it is done only where the first pass is sure.
    sure = first.best_donor >= 0
    found = np.where(sure, np.nan_to_num(centred[:, first.best_donor]), 0)
    fitted = np.where(first.suspect, found, fitted)
    sure = np.where(first.suspect, sure, first.own > _LEAST_EVIDENCE)
    rest = scores.copy()
    rest[: len(fitted)] -= _regress(scores[: len(fitted)], fitted)[0] * fitted * sure
    return _match(*_signal(scores, missing, fitted, centred, _factors(rest)), donors, rng)


def _match(
    signal: NDArray, predicted: NDArray, donors: NDArray, rng: np.random.Generator
) -> Matches:
    """One pass of matching, from the signal (samples, eQTLs) and predictions (donors, eQTLs)."""
    unknown = np.nanvar(predicted[donors], axis=0)
    stranger = _log_likelihood(signal, unknown * np.nan, unknown)

    def evidence(samples: NDArray, theirs: NDArray) -> NDArray[np.float64]:
        return _log_likelihood(signal[samples], predicted[theirs], unknown) - stranger[samples]

    # If a label is wrong, the sample is a stranger's or else any one donor's. Picking the best of
    # all the donors costs `choice` in evidence.
    everyone, choice = np.arange(len(donors)), np.log10(len(predicted))
    own, best = evidence(everyone, donors), np.full(len(donors), np.nan)
    needed = _needed_evidence(own)
    doubted = np.argsort(own)[: np.count_nonzero(own < needed + choice)]
    searched, closest = doubted[:MOST_SEARCHED], np.full(len(donors), -1)
    closest[searched] = _closest(signal[searched], predicted)
    best[searched] = evidence(searched, closest[searched])

    best_donor = np.where(best > choice + _LEAST_EVIDENCE, closest, -1)
    suspect = np.fmax(best - choice, 0) - own > needed
    # A sample whose donor has turned up in another is likely the other half of a swap.
    suspect |= np.isin(donors, best_donor[suspect]) & (np.fmax(best, 0) - own > _LEAST_EVIDENCE)
    freed = np.isin(closest, donors[suspect]) & (best > 1)
    best_donor[freed] = closest[freed]

    # Measure the power by giving some samples each other's labels.
    tried = rng.permutation(everyone)[:_TRIALS]
    wrong = evidence(tried, np.roll(donors[tried], 1))
    power = float(np.mean(np.maximum(own[tried] - choice, 0) - wrong > needed))
    return Matches(own, best, best_donor, suspect, int((own < needed).sum()), len(unknown), power)


def _needed_evidence(own: NDArray) -> float:
    """The evidence against a label at which a study expects only _FALSE_ALARMS wrong suspicions.

    For a right label, a natural-log likelihood ratio of mean m is about normal, with variance 2 m.
    """
    mean = max(float(np.median(own)), 1) * np.log(10)
    lowest = mean + ndtri(_FALSE_ALARMS / len(own)) * np.sqrt(2 * mean)
    return max(-lowest / np.log(10), _LEAST_EVIDENCE)


def _independent(residuals: NDArray) -> list[int]:
    """The rows that are not correlated with an earlier one, whose evidence they would repeat."""
    products = residuals @ residuals.T
    squares, kept = np.diag(products), list[int]()
    for row in range(len(products)):
        if (products[row, kept] ** 2 <= _SHARED_R2 * squares[row] * squares[kept]).all():
            kept.append(row)
    return kept


def _factors(scores: NDArray) -> NDArray[np.float32]:
    """(samples, k): an orthonormal basis of the intercept and the leading principal components."""
    count = min(_MOST_FACTORS, min(scores.shape) // 10)
    # Samples weigh alike in the loadings, so that a noisy one does not become a factor.
    alike = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-6)
    # Decompose the smaller of the two cross-product matrices.
    narrow = alike if len(alike) < alike.shape[1] else alike.T
    leading = np.linalg.eigh(narrow @ narrow.T)[1][:, ::-1][:, :count]
    components = scores.T @ (leading if narrow is alike else alike @ leading)
    return np.linalg.qr(np.column_stack([np.ones(scores.shape[1], np.float32), components]))[0]


def _regress(y: NDArray, x: NDArray) -> tuple[NDArray, NDArray]:
    """Regress each row of y on its row of x, through the origin: the slopes and the leverages."""
    weights = x / np.maximum((x * x).sum(axis=1, keepdims=True), 1e-9)
    return (weights * y).sum(axis=1, keepdims=True), weights * x


def _signal(
    scores: NDArray, missing: NDArray, fitted: NDArray, centred: NDArray, basis: NDArray
) -> tuple[NDArray, NDArray]:
    """The signal at the independent eQTLs, and what each donor's genotypes predict of it.

    Each sample's error comes from a fit without that sample, so that it does not favour its label.

    Args:
        scores: (genes, samples) quantile-normalised expression, with the eQTLs' genes first.
        missing: (eQTLs, samples) whether expression is missing.
        fitted: (eQTLs, samples) the centred genotypes on which the slopes are fitted.
        centred: (eQTLs, donors) the centred genotypes to which the slopes are applied.
        basis: (samples, factors) the hidden factors.

    Returns:
        The signal (samples, kept eQTLs) and the predictions (donors, kept eQTLs).
    """
    y, x = (rows - rows @ basis @ basis.T for rows in (scores[: len(fitted)], fitted))
    slope, leverage = _regress(y, x)
    errors = (y - slope * x) / np.maximum(1 - (basis**2).sum(axis=1) - leverage, 0.05)
    noise = np.maximum(errors.std(axis=1, keepdims=True), 0.05)
    signal = np.where(missing, np.nan, errors + slope * fitted)
    kept = _independent(errors)
    signal, predicted = (
        np.ascontiguousarray((rows / noise)[kept].T, np.float32)
        for rows in (signal, slope * centred)
    )
    return signal, predicted


def _log_likelihood(signal: NDArray, predicted: NDArray, unknown: NDArray) -> NDArray[np.float64]:
    """The log10 likelihood of each row of the signal given its prediction, at the row's best tau.

    Where a prediction is NaN, it is taken as 0 and `unknown` (eQTLs,) is added to the variance.
    """
    out, predicted = np.full(len(signal), -np.inf), np.broadcast_to(predicted, signal.shape)
    for start in range(0, len(signal), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        squares = (signal[rows] - np.nan_to_num(predicted[rows])) ** 2
        added = np.where(np.isnan(predicted[rows]), unknown, 0)
        for tau_squared in _TAU_SQUARED:
            scale = tau_squared + added
            terms = np.log(scale) + (_T_DF + 1) * np.log1p(squares / (_T_DF * scale))
            out[rows] = np.maximum(out[rows], np.nansum(terms, axis=1) / (-2 * np.log(10)))
    return out


def _closest(signal: NDArray, predicted: NDArray) -> NDArray[np.intp]:
    """For each row of the signal, the donor whose prediction has the least squared error."""
    out, predicted = np.empty(len(signal), np.intp), np.nan_to_num(predicted)
    halves = predicted**2 / 2
    for start in range(0, len(signal), _ROWS_AT_A_TIME):
        some = signal[start : start + _ROWS_AT_A_TIME]
        closeness = np.nan_to_num(some) @ predicted.T - ~np.isnan(some) @ halves.T
        out[start : start + len(some)] = closeness.argmax(axis=1)
    return out
