"""Matrices with one row a variant: text, Parquet and filematrix."""
