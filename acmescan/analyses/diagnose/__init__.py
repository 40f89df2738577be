"""Whether ACME can be trusted on a study: the paper's checks, on the study's own data."""
