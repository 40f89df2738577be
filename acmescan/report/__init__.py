"""Figures and the HTML page."""

DEFAULT_PLOTS = 6  # of top genes, in the page
