"""Says which kernels a study will need, so that `jit.ahead` can compile them early.

A study is likened to some of the small studies whose calls were recorded. Only the kernels that
all of those called are compiled ahead, so that no time goes into kernels that are never run.
"""

from collections.abc import Sequence

from acmescan.jit import ahead
from acmescan.settings import ScanSettings


def expected_kernels(
    settings: ScanSettings, steps: Sequence[str], has_dosages: bool | None = None
) -> list[ahead.Recorded]:
    """The kernels that some steps are sure to call for a study, in the order of their first calls.

    Args:
        settings: The scan's settings.
        steps: The names of the steps, in the order in which they will run.
        has_dosages: Whether the genotypes are dosages, or None if they have not been opened yet.
    """
    genotypes = {None: ["calls", "dosages"], False: ["calls"], True: ["dosages"]}[has_dosages]
    designs = ["plain"]
    if settings.kinship:
        designs = ["families", "kinship"]  # The matrix may be sparse or dense.
    elif settings.sample_weights or settings.sample_map:
        designs = ["plain", "donors"]
    elif settings.interaction or settings.interaction_covariate:
        designs = ["interaction"]
    return ahead.needed([f"{kind}-{design}" for kind in genotypes for design in designs], steps)
