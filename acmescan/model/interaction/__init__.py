"""Whether a fold change depends on a context."""
