"""Writes fold changes and their intervals as text, given their base-2 logarithms.

The fit caps a fold change at LARGEST_FOLD, so a value at the cap is marked as "or beyond". A
missing value gives the empty string.
"""

import math
from typing import NamedTuple

from acmescan.model.layouts import LARGEST_FOLD

_CAP = math.log2(LARGEST_FOLD) - 1e-5  # The margin allows for storage in single precision.


class Signs(NamedTuple):
    """The signs that mark a value at the upper or the lower cap."""

    at_least: str
    at_most: str


TYPESET = Signs("\N{GREATER-THAN OR EQUAL TO}", "\N{LESS-THAN OR EQUAL TO}")
ASCII = Signs(">=", "<=")  # for a terminal of any encoding


def marked_fold(log2_afc: float | None, signs: Signs = TYPESET) -> str:
    """A fold change to three digits, with a sign if it is at the cap."""
    if log2_afc is None:
        return ""
    digits = f"{2**log2_afc:,.0f}" if 9 < log2_afc < 20 else f"{2**log2_afc:.3g}"
    if abs(log2_afc) < _CAP:
        return digits
    return (signs.at_least if log2_afc > 0 else signs.at_most) + digits


def fold_interval(low: float | None, high: float | None, signs: Signs = TYPESET) -> str:
    """Both limits, or the one bound of an interval that lies wholly at the cap."""
    if low is None or high is None:
        return ""
    first, last = marked_fold(low, signs), marked_fold(high, signs)
    return first if first == last and abs(low) >= _CAP else f"{first} to {last}"
