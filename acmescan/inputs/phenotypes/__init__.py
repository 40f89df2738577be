"""Reads expression, the genes' locations and covariates, and puts expression on the log scale."""
