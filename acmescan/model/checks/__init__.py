"""The statistics with which `diagnose` checks a study."""
