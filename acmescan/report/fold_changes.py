"""Fold changes in words, as the plots and the page give them."""

from acmescan.analyses.drawing import LOG2_AFC
from acmescan.arrow import Row
from acmescan.model.layouts import LARGEST_FOLD
from acmescan.scan.folds import TYPESET, fold_interval, marked_fold

UNCORRECTED = "Uncorrected: the pseudocount shrinks it"  # in format version 1
CAP_MEANING = (
    f"{TYPESET.at_least} and {TYPESET.at_most} mark the cap of {LARGEST_FOLD:g}-fold, where one "
    "allele has next to no expression"
)


def effect_in_words(pair: Row) -> str:
    """A pair's fold change with its profile interval, or without one its standard error."""
    effect, se = pair["log2_afc"], pair["log2_afc_se"]
    if effect is None:
        return f"No fold change ({pair['status'].replace('_', ' ')})"
    if interval := fold_interval(pair.get("log2_afc_low"), pair.get("log2_afc_high")):
        spread = f"95% interval {interval}"
    else:
        spread = f"{LOG2_AFC} {effect:z.2f}" + ("" if se is None else f", SE {se:.2g}")
    return f"Fold change {marked_fold(effect)} ({spread})"
