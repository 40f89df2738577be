"""Gene-level significance by permutation."""
