"""The ACME fit of every pair.

The per-variant state of the two fits, for hard calls and for dosages, behind one interface.

The kernels `calls` and `series` hold the derivations. An engine keeps its variants as `size`
patterns, a multiple of LANES, and `pattern` says which one each variant has. With correlated
errors it describes them afresh at each level of h2 that a gene asks for; what is collinear is
settled at level 0.
"""
