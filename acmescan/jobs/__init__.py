"""Running any step: its stored plan, resuming, workers, arrays and Slurm. It knows no genetics."""
