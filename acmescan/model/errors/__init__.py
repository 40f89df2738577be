"""The covariates and the covariance of the errors, which every fit allows for."""
