"""`acmescan combine`: the eQTLs of several contexts, from a finished scan of each.

`product` runs the stages in this order:

| Stage | Module | Reads |
|---|---|---|
| match the genes | `contexts` | each scan's genes.parquet |
| find the shared donors, and how alike each gene is in them | `donors` | each scan's inputs |
| pool the tests, and pick each gene's lead | `leads`, `windows` | each scan's pairs, once |
| refit the lead in each context | `refits` | each scan's inputs |
| pool the fold changes, test them, and make the tables | `tables` | |

The statistics are in `acmescan.model.pooling`. `reader` opens a finished folder, and `page`,
`figures` and `outputs` show it.
"""
