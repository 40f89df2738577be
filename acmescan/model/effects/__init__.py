"""Effect sizes of the pairs that are reported, beyond the scan's estimate for every pair.

- `refit`: the reported fold changes, with their standard errors and intervals. Start reading here.
- `means`: the model of expression on its own scale, which the refit fits.
- `shrinkage`: how much of a top variant's effect a replication should find.
- `joint`: the ACME model of several variants at once, and each variant's effect in it.
- `multisnp`: forward selection of the variants that enter such a model.
"""
