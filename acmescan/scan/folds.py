"""Fold changes and their intervals as text, from base-2 logarithms. What is missing is empty."""

import math
from typing import NamedTuple

from acmescan.model.layouts import LARGEST_FOLD

_CAP = math.log2(LARGEST_FOLD) - 1e-5  # It is stored in single precision.


class Signs(NamedTuple):
    """What says "or beyond" of a value at the cap."""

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
