"""Expression, the genes' locations, and covariates."""
