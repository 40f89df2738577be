"""Writes results in the layouts that other programs read.

Start at `layouts`, which calls one module for each layout: `genes`, `tensorqtl`, `catalogue`,
`credible_sets` and `mashr`. The other modules are shared among them.
"""
