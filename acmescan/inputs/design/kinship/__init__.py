"""The samples' relatedness, from any of the usual files, as the blocks of one matrix."""

from acmescan.inputs.design.kinship.blocks import MAX_BLOCK, KinshipBlock
from acmescan.inputs.design.kinship.files import kinship_files
from acmescan.inputs.design.kinship.reading import read_kinship

__all__ = ["MAX_BLOCK", "KinshipBlock", "kinship_files", "read_kinship"]
