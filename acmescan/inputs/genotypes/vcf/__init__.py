"""VCF and BCF."""

from acmescan.inputs.genotypes.vcf.reader import open_all

__all__ = ["open_all"]
