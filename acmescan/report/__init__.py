"""Shows a finished scan: the HTML page of `acmescan report`, and the picture of `acmescan plot`.

findings.py gathers what the scan and its analyses found for each gene. page.py assembles the page
from sections, most of which have a module of their own, and builds its HTML with markup.py. For a
gene's plot, locus.py computes the numbers and gene_plot.py draws them.

Throughout the package, a pair's *strength* is its -log10 p.
"""
