"""`acmescan diagnose`: checks whether a study is sound, and whether ACME can be trusted on it.

`evidence.examine` gathers the evidence from four modules:

- `swaps`: whether each sample's expression matches its donor's genotypes.
- `sample`: a sample of the pairs, fitted under every model, and the residuals of its genes.
- `study_checks`: duplicate donors, outlying samples and misplaced genes.
- `null`: the p-values of those genes against far variants, where there should be no eQTL.

`tables` sums the evidence up. From the tables, `verdict` writes one line for each check, `findings`
writes the detail, and `figures` draws it. docs/diagnose.md describes the checks.
"""
