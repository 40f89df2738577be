"""Fold changes of the reported pairs: their intervals, and joint fits of several variants."""
