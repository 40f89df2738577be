"""Notices zeros that stand for "not detected", as in tables of proteins and metabolites.

Such a zero is a missing value. Taken as a measurement, it lies so far below the gene's other values
that a few of them outweigh any eQTL, and can reverse its sign. A gap gives such zeros away: true
zeros, as in RNA-seq, have many small values just above them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.expression import ExpressionMatrix
from acmescan.remarks import Remarks

# The gap between the zeros and the other values, in doublings on the scale that is fitted.
_DOUBTFUL_GAP = 4  # A filtered panel of strongly expressed genes can have this, so it only warns.
_REFUSED_GAP = 10  # As TPM or CPM, this takes samples with under a thousand reads.
_STRAYS = 0.01  # the most values that may lie in a gap, as a share of the zeros
_PROBED_SAMPLES = 25


def declare_zeros_missing(data: ExpressionMatrix, remarks: Remarks) -> None:
    """Make every 0 a missing value, as `--zeros missing` asks."""
    zeros = data.values == 0
    data.values[zeros] = np.nan
    remarks.decide(f"Zeros are taken as missing: {zeros.sum():,} of {zeros.size:,} values.")


def check_zeros(data: ExpressionMatrix, scale: str, pseudocount: float, remarks: Remarks) -> None:
    """Refuse expression whose zeros lie far below its other values, or warn of a smaller gap.

    Args:
        data: The expression file.
        scale: The scale of its values.
        pseudocount: What will be added to values that are not logarithms. A large one closes a gap.
        remarks: Takes the warning.
    """
    values = data.values
    per_gene = np.count_nonzero(values == 0, axis=1)
    # A gene that is 0 throughout is skipped, so its zeros can do no harm.
    zeros = int(per_gene[np.fmax.reduce(values, axis=1) > 0].sum())

    def has_gap(doublings: int) -> bool:
        top = {"log2": doublings, "log": doublings * math.log(2)}.get(
            scale, max(pseudocount, 1) * (2**doublings - 1)
        )
        return bool(np.count_nonzero(values < top) - per_gene.sum() < _STRAYS * zeros)

    if not zeros or not has_gap(_DOUBTFUL_GAP) or _are_scaled_counts(values):
        return
    others = values[values > 0]
    cause = (
        f"{zeros:,} values are 0, and nearly all others lie far above, from "
        f'{np.quantile(others, 0.001):.3g} to {others.max():.3g}. If 0 stands for "not detected", '
        "these zeros would swamp the fold changes."
    )
    remedy = "Give --zeros missing to leave them out, or --zeros measured if they are true zeros."
    if has_gap(_REFUSED_GAP):
        remarks.refuse("zeros_far_below", InputError(cause, remedy, path=data.path))
    else:
        remarks.warn("zeros_far_below", f"In {data.path.name}, {cause} {remedy}")


def _are_scaled_counts(values: NDArray[np.float64]) -> bool:
    """Whether the gap comes from scaling up shallow libraries, in which one read is a large value.

    Then a sample's lowest value above 0 is that of one read, and many genes share it.
    """
    shared = []
    for sample in values.T[:: max(1, values.shape[1] // _PROBED_SAMPLES)]:
        if len(positive := sample[sample > 0]):
            ties = np.count_nonzero(positive == positive.min())
            shared.append(ties >= max(2, 0.03 * len(positive)))
    return bool(2 * sum(shared) > len(shared))
