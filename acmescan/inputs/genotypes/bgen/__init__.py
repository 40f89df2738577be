"""BGEN."""
