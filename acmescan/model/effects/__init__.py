"""Effect sizes of the pairs that are reported, beyond the scan's estimate for every pair.

- `intervals`: the fold change without the pseudocount, and its profile confidence interval.
- `joint`: the ACME model of several variants at once, and each variant's effect in it.
- `multisnp`: forward selection of the variants that enter such a model.
"""
