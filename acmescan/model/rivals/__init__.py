"""The models that a scan can fit beside ACME, for comparison."""
