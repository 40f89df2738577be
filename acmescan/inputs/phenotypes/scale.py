"""Decides and checks the scale of the expression values, and turns them into y = ln(c + x).

A wrong scale gives wrong fold changes and no other sign of trouble, so the scale is inferred only
where the values leave no doubt. The c is the pseudocount. Values that are already logarithms hold
one without saying so, and fold changes need it taken out again.
"""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.expression import ExpressionMatrix
from acmescan.inputs.phenotypes.standardised import is_centred, standardisation
from acmescan.remarks import Remarks
from acmescan.settings import LOG_SCALES

_LARGEST_LOG = 50.0  # No measured expression reaches 2 ** 50.
_LIBRARY_GENES = 500  # with fewer genes, a sample's total says little about its depth
_UNEVEN = 1.5  # Totals with this `_spread` or more differ too much for normalised values.
_CHOICES = (
    "Name the scale with --expression-scale: counts (raw reads), linear (normalised counts, TPM, "
    "RPKM), log (natural logarithms) or log2."
)
_ROUNDING = 0.01  # how far a logarithm that was written with two decimals may be off


def _refusal(data: ExpressionMatrix, bad: NDArray[np.bool_], cause: str, remedy: str) -> InputError:
    """An error that names the first value of the (genes, samples) mask `bad`, and its place."""
    gene, sample = np.unravel_index(bad.argmax(), bad.shape)
    place = f"gene {data.ids[gene]}, sample {data.samples[sample]}"
    message = f"the value {data.values[gene, sample]:g} {cause}."
    return InputError(message, remedy, path=data.path, place=place)


def sample_totals(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each sample's sum over all genes, leaving out missing values."""
    return np.sum(values, axis=0, where=~np.isnan(values))


def _mean_levels(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each sample's total after every gene is divided by its own sum, so that genes weigh alike."""
    values = np.nan_to_num(values)
    sums = values.sum(axis=1, keepdims=True)
    return (values / np.where(sums > 0, sums, 1)).sum(axis=0)


def _spread(totals: NDArray[np.float64]) -> float:
    """The 90th over the 10th percentile of the totals that are not 0."""
    ordered = np.sort(totals[totals > 0])
    return float(ordered[-1 - len(ordered) // 10] / ordered[len(ordered) // 10])


def _whole_share(values: NDArray[np.float64]) -> float:
    """The share of whole numbers among the positive values."""
    whole = positive = 0
    for block in np.array_split(values, 1 + values.size // 2**18):
        whole += int(np.count_nonzero((block == np.floor(block)) & (block > 0)))
        positive += int(np.count_nonzero(block > 0))
    return whole / max(positive, 1)


def _check_thousands(data: ExpressionMatrix) -> None:
    """Refuse counts in which 1.234 stands for 1234.

    Such a file has many whole numbers. Its fractions have three decimals, are never below 1, and
    are much smaller than its whole numbers, which run up to 999.
    """
    top = data.values[: 1 + 2**16 // len(data.samples)]
    fraction = top > np.floor(top)
    fractions, whole = top[fraction], top[(top > 0) & ~fraction]
    if not 0 < len(fractions) < 10 * len(whole) or fractions.min() < 1:
        return
    thousandths = np.round(1000 * fractions, 6)
    three_places = (thousandths % 1 == 0).all() and (thousandths % 10 > 0).mean() > 0.5
    if three_places and 4 * fractions.mean() < whole.mean():
        remedy = "Save the file without thousands separators."
        raise _refusal(data, fraction, "seems to have a point between its thousands", remedy)


def _doubt_totals(values: NDArray[np.float64], spread: float, remarks: Remarks) -> None:
    """Say so if values that were taken for normalised have totals that disagree."""
    if spread < _UNEVEN:
        return
    remedy = "If these are estimated counts, as from Salmon or RSEM, give --expression-scale counts"
    if _spread(_mean_levels(values)) < _UNEVEN:  # a few high genes sway the totals of any values
        remarks.decide(f"The samples' totals differ {spread:.1f}-fold, most genes less. {remedy}.")
    else:
        remarks.warn(
            "totals_differ",
            f"The expression is taken as normalised, but the samples' totals differ {spread:.1f}-"
            f"fold. {remedy}; if not, confirm it with linear.",
        )


def _infer_scale(data: ExpressionMatrix, low: float, high: float, remarks: Remarks) -> str:
    """The scale of values that run from `low` to `high`, or an error if they leave a doubt."""
    if low < 0:
        doubt = f"they go down to {low:g}, as logarithms of any base do"
    elif high <= _LARGEST_LOG:
        doubt = f"they run from {low:g} to {high:g}, which logarithms could too"
    else:
        whole, totals = _whole_share(data.values), sample_totals(data.values)
        if whole == 1:
            remarks.decide(
                f"Expression scale: counts, since all values are whole, up to {high:,.0f}."
            )
            return "counts"
        if whole < 0.25 and (len(data.ids) < 10 * _LIBRARY_GENES or _spread(totals) < _UNEVEN):
            remarks.decide(f"Expression scale: linear, since fractional values reach {high:,.6g}.")
            _doubt_totals(data.values, _spread(totals), remarks)
            return "linear"
        doubt = "they could be estimated read counts as well as normalised ones"
    raise InputError(f"the values' scale is unclear: {doubt}.", _CHOICES, path=data.path)


def choose_scale(data: ExpressionMatrix, named: str | None, remarks: Remarks) -> str:
    """Settle the scale of the expression, and refuse or warn of values that do not fit it.

    Args:
        data: The expression file.
        named: The scale that the user gave, or None to infer it.
        remarks: Told what was inferred, and warned of doubts.

    Returns:
        "counts", "linear", "log" or "log2".
    """
    values = data.values
    low, high = (float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax))
    if np.isnan(low):
        raise InputError("all values are missing.", "Check how it was written.", path=data.path)
    if max(high, -low) > 1e100:
        raise _refusal(data, abs(values) > 1e100, "is too large", "Write NA for a missing value.")
    if low >= 0 and 100 <= high < 1000:
        _check_thousands(data)
    sign = standardisation(values)
    if sign and named not in LOG_SCALES:
        raise InputError(
            f"the values look rank-normalised or standardised: {sign}. "
            "Such values carry no effect size, so fold changes from them would mean nothing.",
            "Give the counts, TPM or logarithms that they were made from. For p-values alone, "
            "pass --expression-scale log.",
            path=data.path,
        )
    scale = named or _infer_scale(data, low, high, remarks)
    if scale in LOG_SCALES:
        if max(high, -low) > _LARGEST_LOG:
            remedy = "For unlogged values use --expression-scale counts or linear; for gaps, NA."
            cause = "cannot be the logarithm of an expression level"
            raise _refusal(data, abs(values) > _LARGEST_LOG, cause, remedy)
        if sign:
            remarks.warn(
                "rank_normalised",
                f"The expression looks rank-normalised or standardised: {sign}. Such values carry "
                "no effect size: use the p-values, but not eta, beta or log2_afc as fold changes.",
            )
        elif is_centred(values):
            remarks.warn(
                "centred",
                "The genes' expression is centred on 0, so beta0 and beta1 have no unit. If these "
                "are residuals of rank-normalised values, eta and log2_afc are not fold changes.",
            )
    elif low < 0:
        remedy = "For logarithms use --expression-scale log or log2. Write NA for a missing value."
        raise _refusal(data, values < 0, f"is negative, which the {scale} scale rules out", remedy)
    elif high < 25 and len(values) >= _LIBRARY_GENES:
        remarks.warn(
            "may_be_logarithms",
            f"No expression value exceeds {high:g}. If they are logarithms, the fold changes are "
            "wrong: use --expression-scale log or log2.",
        )
    return scale


def warn_of_few_genes(genes: int, remarks: Remarks) -> None:
    """Warn if the samples' depths are told from too few genes."""
    if genes < _LIBRARY_GENES:
        remarks.warn(
            "few_genes_in_totals",
            f"Counts are scaled by totals over only {genes:,} genes, which can distort effects. "
            "Give all genes and choose with --genes, or give --library-sizes a file.",
        )


def take_logs(
    data: ExpressionMatrix,
    scale: str,
    pseudocount: float,
    depth: NDArray | None,
    used: NDArray[np.bool_],
) -> NDArray[np.float64]:
    """Turn the expression into y = ln(c + x), overwriting `data.values` to spare a copy.

    Args:
        data: The expression of the samples that are analysed.
        scale: The scale of its values.
        pseudocount: The c. Values on a log scale hold it already.
        depth: (samples,) for counts, each library size over the mean size; otherwise None.
        used: (genes,) which genes are analysed. With c = 0, a zero in one of them is refused. The
            other genes get NaN there.

    Returns:
        (genes, samples) y, NaN where missing.
    """
    y = data.values
    if scale in LOG_SCALES:
        return y if scale == "log" else np.multiply(y, np.log(2), out=y)
    if pseudocount == 0:
        zero = y == 0
        if (bad := zero & used[:, None]).any():
            remedy = "Give a positive --pseudocount, or --zeros missing if 0 means not detected."
            raise _refusal(data, bad, "has no logarithm", remedy)
        y[zero] = np.nan
    if depth is not None:
        y /= depth
    if pseudocount == 1:
        return np.log1p(y, out=y)
    y += pseudocount
    return np.log(y, out=y)


def value_of_zero(scale: str, pseudocount: float) -> float:
    """What the file holds for a gene that is not expressed at all; -inf if that has no value."""
    if scale not in LOG_SCALES:
        return 0.0
    if pseudocount == 0:
        return -math.inf
    return math.log2(pseudocount) if scale == "log2" else math.log(pseudocount)


def detection_limit(scale: str, pseudocount: float) -> float:
    """The value in the file above which a gene counts as detected."""
    zero = value_of_zero(scale, pseudocount)
    return zero if zero == 0 else zero + _ROUNDING


def logged_pseudocount(
    values: NDArray[np.float64], scale: str, declared: float | None, remarks: Remarks
) -> float:
    """Find the pseudocount c that values of log(c + x) hold.

    Args:
        values: (genes, samples) logarithms.
        scale: "log" or "log2".
        declared: The --pseudocount, if the user gave one.
        remarks: Told what was inferred, and warned if the declared c is not used.

    Returns:
        The declared c if the values can hold it. Otherwise 1 if the lowest value is exactly 0,
        which is log(1 + 0), and else 0.
    """
    if declared == 0:
        return 0.0
    low = float(np.fmin.reduce(values, axis=None))
    if standardisation(values) or is_centred(values):
        if declared:
            remarks.warn(
                "pseudocount_ignored",
                f"--pseudocount {declared:g} is not used: rank-normalised or centred values have "
                "lost theirs.",
            )
        return 0.0
    if declared:
        if low >= value_of_zero(scale, declared) - _ROUNDING:
            return declared
        remarks.warn(
            "pseudocount_ignored",
            f"--pseudocount {declared:g} is not used: the values go down to {low:g}, and "
            f"{scale}({declared:g} + x) cannot. Give the one that was added before taking logs.",
        )
    if low == 0:
        remarks.decide(
            f"The values are taken for {scale}(1 + x), since none is negative and some are exactly "
            "0. If another pseudocount was added, give it as --pseudocount."
        )
        return 1.0
    remarks.decide(
        f"The values are taken to hold no pseudocount. If they are {scale}(c + x), give "
        "--pseudocount c, or the fold changes of weakly expressed genes will be too small."
    )
    return 0.0
