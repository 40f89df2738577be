"""From text, Parquet and filematrix files to cells."""
