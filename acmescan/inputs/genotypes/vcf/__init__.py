"""Reads VCF and BCF files, without htslib.

From the bottom up: common/stream.py decompresses the bytes, and chunks.py cuts them into whole
records. text.py and bcf.py parse the two encodings behind the one interface of records.py.
outline.py finds a region, with an index (tabix.py) or without. reader.py makes the batches.
"""

from acmescan.inputs.genotypes.vcf.reader import open_all

__all__ = ["open_all"]
