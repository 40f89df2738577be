"""Measurements of acmescan, each run as `python -m benchmarks.NAME`."""
