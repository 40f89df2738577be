"""Files to aligned arrays."""
