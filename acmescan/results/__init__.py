"""The result folder: its schema, writing it and reading it back."""
