"""Numba kernels. Each entry point is called through its namesake in `acmescan.model.wrappers`.

This file and the layouts are imported on every run and the others only to compile, so those must
not import Numba.

Kernels allocate nothing and check no bounds: the wrapper passes every buffer, and checks that each
axis that is read as a vector is padded to a multiple of LANES. No lane's result depends on its
neighbours, and sums are exact or run in sample order, so no bit of a scan depends on how the work
is cut up. The sums of `differences` depend on its blocks, which threads and tasks do not move.
"""

import numpy as np

LANES = 16  # float64 values in a vector; LLVM splits it into the registers that the CPU has
LANE_NUMBERS = np.arange(LANES, dtype=np.float64)
BLOCK = 1024  # samples summed at a time, so that their rows of a panel stay in the cache
STRIDE = 64  # variants fitted to every gene before the next, so that their sums stay in the cache
CHUNK = 32  # rotated coordinates squared at a time, so that they stay in the cache
GROUP = 4  # sums held in registers side by side
TERMS = 6  # Chebyshev terms that stand in for ln(1 + eta s) on dosages

STATUSES = ("ok", "extrapolated", "collinear", "boundary", "not_converged")
OK, EXTRAPOLATED, COLLINEAR, BOUNDARY, NOT_CONVERGED = range(5)

COLLINEAR_SHARE = 1e-8  # of a variant's variance: if the covariates leave less, it is collinear
PHI_LIMIT = 40.0  # a minimum beyond this fold change (2e17) counts as on the boundary
LARGEST_FOLD = 100.0  # where a fold change without the pseudocount is capped
NEAR = 5.0  # up to this normal deviate, a short polynomial gives a p-value

# How far towards each end of a profile interval its path has points, from the fit itself on.
PATH_SHARES = np.sin(np.linspace(0, np.pi / 2, 9))

# Where a dosage fit looks for a rival minimum before it trusts its series.
WATCH_PHI = np.concatenate([np.arange(-4.5, -0.75, 0.5), np.arange(1.0, 4.75, 0.5)])
WATCH_RHO = np.tanh(WATCH_PHI / 4)
