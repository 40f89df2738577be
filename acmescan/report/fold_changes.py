"""Fold changes in words, as the plots and the page give them."""

import math

from acmescan.arrow import Row
from acmescan.formats import fold
from acmescan.model.kernels import LARGEST_FOLD
from acmescan.report.drawing import LOG2_AFC

AT_LEAST, AT_MOST = "\N{GREATER-THAN OR EQUAL TO}", "\N{LESS-THAN OR EQUAL TO}"
CAP_MEANING = (
    f"{AT_LEAST} and {AT_MOST} mark the cap of {LARGEST_FOLD:g}-fold, where one allele has next to "
    "no expression"
)

_CAP = math.log2(LARGEST_FOLD) - 1e-5  # It is stored in single precision.


def marked_fold(log2_afc: float | None) -> str:
    """A fold change or one of its limits, with a sign for "or beyond" if it is at the cap."""
    if log2_afc is None or abs(log2_afc) < _CAP:
        return fold(log2_afc)
    return (AT_LEAST if log2_afc > 0 else AT_MOST) + fold(log2_afc)


def effect_in_words(pair: Row) -> str:
    """A pair's fold change with its profile interval, or without one its standard error."""
    effect, se = pair["log2_afc"], pair["log2_afc_se"]
    if effect is None:
        return f"No fold change ({pair['status'].replace('_', ' ')})"
    low, high = pair.get("log2_afc_low"), pair.get("log2_afc_high")
    if low is not None and high is not None:
        spread = f"95% interval {marked_fold(low)} to {marked_fold(high)}"
    else:
        spread = f"{LOG2_AFC} {effect:z.2f}" + ("" if se is None else f", SE {se:.2g}")
    return f"Fold change {marked_fold(effect)} ({spread})"
