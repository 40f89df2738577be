"""The statistics with which `diagnose` checks a study. `analyses.diagnose` feeds and judges them.

- `calibration`: whether p-values are uniform.
- `residuals`: whether a gene's errors are normal and of equal variance, on several scales.
- `identity`: whether each expression sample belongs to the donor on its label.
- `duplicates`: whether two donors have the same genotypes.
"""
