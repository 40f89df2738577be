"""PLINK 1 and 2."""
