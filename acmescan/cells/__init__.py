"""`acmescan pseudobulk`: sums the raw counts of single cells by sample and cell type.

`h5ad` opens the file and finds its raw counts, and `matrix` sums them in pieces. `grouping` says
which cell belongs to which sample and context. `summing` runs these and writes the files, and
`printing` says what was done. Only this package and the simulator need the optional anndata.
"""
