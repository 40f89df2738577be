"""Compiles kernels to machine code, caches the code, and runs it. It knows no statistics.

A kernel is a hot loop written for Numba. The kernels of a subject lie in NAME_kernels.py, and each
is called only by its wrapper: the typed function of the same name in NAME.py beside it. The wrapper
checks the types, shapes and padding that the loops rely on, and allocates the outputs and the
scratch, because a kernel checks no bounds and can neither allocate nor raise.

A wrapper calls `loader.run`, which takes the machine code from `cache`, or has `compiler` make it
in a child `process`. On a cold cache, `ahead` has other children compile the kernels before they
are called. Only these children import Numba, the NAME_kernels.py, and the vector types that
they use (`simd`, `singles` and `elementary`). No other module may import any of these, because
importing Numba takes about as long as scanning a chromosome.

Kernels work on vectors of LANES values, so each axis that is read as a vector is padded to a
multiple of LANES. No lane's result depends on its neighbours, and sums are exact or run in sample
order, so no bit of a scan depends on how the work is cut up.

Two habits recur in the kernels. Indices of inner loops are cast to an unsigned type, which spares
Numba's test for a negative index. A choice between vectors is written `where(mask, a, b)`, and
`bits(mask)` lets a loop skip work that no lane needs.
"""

import numpy as np

LANES = 16  # The float64 values in a vector. LLVM splits it into the registers that the CPU has.
LANE_NUMBERS = np.arange(LANES, dtype=np.float64)
WIDTH = 64  # The float32 values in a vector of `singles`.
