"""Genome-wide cis-eQTL scans with the ACME model."""

__version__ = "0.1.0"
