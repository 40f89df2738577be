"""An opened study: its interval index, its stream of variants, its loci and its provenance."""
