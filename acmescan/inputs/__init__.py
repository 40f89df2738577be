"""Reads a study's files, checks them, and aligns them into arrays over the same samples.

Start at `aligned.load_inputs`. It draws on `genotypes`, on `phenotypes` (expression, gene locations
and covariates) and on `design` (kinship, weights and contexts). Every table is read through
`tables`, and samples are matched between files by `samples`.
"""
