"""How significant a pair or a gene is: p-values, the robust test, permutation nulls and q-values.

- `pvalues`: tails of the F distribution, the Cauchy combination over a gene's pairs, and q-values.
- `robust`: the scores that the default test uses in place of expression.
- `shared_null`: the null distribution of a gene's best robust p-value. `differences` speeds it up.
- `permutation`: the seeded permutations, and the null distribution of a gene's best F test.
- `null_law`: the curve that is fitted to either null, to give p-values beyond the permutations.

docs/methods.md describes the methods as a whole.
"""
