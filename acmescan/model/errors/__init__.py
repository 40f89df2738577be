"""The covariates and the covariance of the errors, which every fit allows for.

Start with `design`, which removes the covariates from expression and is all that unrelated samples
of equal weight need. The other modules serve relatives, repeated donors and sample weights:
`covariance` holds the errors' covariance V, `projection` removes the covariates under V and
estimates each gene's h2, and `grams` takes the sums of squares of the genotypes under V.
"""
