"""Finds the eGenes by permutation: `step` runs the analysis, and `nulls` makes its draws."""
