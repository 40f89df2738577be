"""The scan, which fits every gene-variant pair and writes the pairs and genes tables.

Start at `step`. It has `plan` cut the genome into units, `fitters` turn a unit's variants into
`rows`, `tally` keep each gene's top pair, and `summary` write genes.parquet and the manifest.
"""
