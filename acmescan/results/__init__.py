"""The result folder: its formats, records and tables, and how they are written and read back."""
