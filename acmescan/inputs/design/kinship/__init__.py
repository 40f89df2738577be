"""Reads the samples' relatedness from any of the usual files, as the blocks of one matrix.

Start at `reading.read_kinship`. It finds the files (`files`), opens them with the reader of their
format (`indexed` or `labelled`), keeps the `entries` of the study's samples, and hands those to
`blocks`, which checks the matrix and cuts it into groups of relatives.
"""

from acmescan.inputs.design.kinship.blocks import MAX_BLOCK, KinshipBlock, check_donors
from acmescan.inputs.design.kinship.files import kinship_files
from acmescan.inputs.design.kinship.reading import read_kinship

__all__ = ["MAX_BLOCK", "KinshipBlock", "check_donors", "kinship_files", "read_kinship"]
