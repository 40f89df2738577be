"""Compiles kernels to machine code, caches the code, and runs it. It knows no statistics.

A kernel is a hot loop written for Numba. The kernels of a subject lie in NAME_kernels.py, and each
is called only by its wrapper: the typed function of the same name in NAME.py beside it. The wrapper
checks the types, shapes and padding that the loops rely on, and allocates the outputs and the
scratch, because a kernel checks no bounds and can neither allocate nor raise.

A NAME_kernels.py is imported only when it has to be compiled. No other module may import Numba at
its top, because importing Numba takes about as long as scanning a chromosome.

Kernels work on vectors of LANES values, so each axis that is read as a vector is padded to a
multiple of LANES. No lane's result depends on its neighbours, and sums are exact or run in sample
order, so no bit of a scan depends on how the work is cut up.
"""

import numpy as np

LANES = 16  # The float64 values in a vector. LLVM splits it into the registers that the CPU has.
LANE_NUMBERS = np.arange(LANES, dtype=np.float64)
WIDTH = 64  # The float32 values in a vector of `singles`.
