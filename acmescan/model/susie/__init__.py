"""Fine-mapping by the sum of single effects (SuSiE; Wang et al. 2020, JRSS B 82:1273)."""

from acmescan.model.susie.candidates import Candidates
from acmescan.model.susie.posterior import CredibleSet, Posterior, fine_map

__all__ = ["Candidates", "CredibleSet", "Posterior", "fine_map"]
