"""The buffers of `differences` and `candidates`. Like `layouts`, this must not import Numba."""

CHAIN = 1024  # variants; none has its base before the last multiple of this

# The columns of `links`: the row of the variant's base within its chain, or CHAIN for none; and
# where in the lists its changes start, its fractions start, and these stop.
BASE, CHANGES, FRACTIONS, STOP = range(4)
