"""Reads genotype files of every format through one interface, `protocol.GenotypeSource`.

`open_genotypes` finds the files (files.py), opens each with the module of its format (vcf, plink,
bgen, matrix or filematrix), and lets several files act as one (merged.py). What the formats share
is in common/. A format's module is imported only when a file needs it.
"""

from acmescan.inputs.genotypes.files import genotype_files
from acmescan.inputs.genotypes.opening import open_genotypes

__all__ = ["genotype_files", "open_genotypes"]
