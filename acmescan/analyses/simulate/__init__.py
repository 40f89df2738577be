"""`acmescan simulate`: writes a study whose true effects are known.

`study` runs the simulation. `cohort` says who the samples are, and `genotypes` and `expression`
each draw their part of the study and write its files. `cells` adds single cells.
"""
