"""Fine-mapping by the sum of single effects (SuSiE; Wang et al. 2020, JRSS B 82:1273).

- `candidates`: a window's variants, prepared once. `passes` holds the loops over their genotypes.
- `single_effect`: the regression in which exactly one variant has an effect.
- `shortcuts`: spares most passes over the genotypes, within a stated error.
- `missing`: keeps missing calls from making credible sets.
- `posterior`: `fine_map`, which fits a sum of such effects and finds the credible sets.
- `leads`: the ACME fold changes of the sets' lead variants.
"""

from acmescan.model.susie.candidates import Candidates
from acmescan.model.susie.posterior import CredibleSet, Posterior, fine_map

__all__ = ["Candidates", "CredibleSet", "Posterior", "fine_map"]
