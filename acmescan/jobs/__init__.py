"""Makes any product: freshness, resuming, workers, arrays and Slurm. It knows no genetics."""
