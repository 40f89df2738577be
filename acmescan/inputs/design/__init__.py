"""Reads what a study's design adds to the model: kinship, weights and an interaction's context."""
