"""Reads delimited text, Parquet and filematrix files behind one interface, a table of cells.

Open a file with `opening.open_table`, and see `table` for what the result offers. This package
knows how tables are saved, and nothing of what their columns mean.
"""
