"""Genotype files of every format behind one protocol. Readers are imported when first needed."""

from acmescan.inputs.genotypes.files import genotype_files
from acmescan.inputs.genotypes.opening import open_genotypes

__all__ = ["genotype_files", "open_genotypes"]
