"""Fold changes and p-values as text."""

import math
from decimal import Decimal

import numpy as np
import pytest

from acmescan.formats import pvalue
from acmescan.scan.folds import ASCII, fold_interval, marked_fold


def test_the_cap_is_marked_as_it_is_stored():
    cap = float(np.log2(np.float32(100)))
    shown = [marked_fold(value) for value in (cap, -cap, math.log2(99), None)]
    assert shown == ["\u2265100", "\u22640.01", "99", ""]


def test_an_interval_wholly_at_the_cap_is_one_bound():
    cap = float(np.log2(np.float32(100)))
    limits = [(-cap, -cap), (cap, cap), (2, cap), (-cap, cap), (1, 1), (None, None)]
    shown = ["<=0.01", ">=100", "4 to >=100", "<=0.01 to >=100", "2 to 2", ""]
    assert [fold_interval(*each, ASCII) for each in limits] == shown


@pytest.mark.parametrize("strength", [0, 0.3, 2.9999, 3.0001, 5, 7.00001, 322.7, 4000.25])
def test_pvalues_of_any_size(strength):
    assert Decimal(pvalue(strength)) == Decimal(f"{Decimal(10) ** -Decimal(strength):.1e}")
