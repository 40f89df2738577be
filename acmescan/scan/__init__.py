"""The scan, which fits every gene-variant pair and writes the pairs and genes tables.

Start at `step`. It has `plan` cut the genome into units, `fitters` turn a unit's variants into
`rows` that are tallied and written, and `summary` make genes.parquet and the manifest.
"""
