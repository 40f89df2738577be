"""Whether a study is sound, and whether ACME can be trusted on it."""
