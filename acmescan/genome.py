"""Chromosome names, regions and genome builds, as every kind of input file shares them.

Files spell one chromosome in several ways. So chromosomes are compared by their *key*, the spelling
that `chrom_key` gives, and the file's own spelling is kept only for the output.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from acmescan.errors import InputError

# Positions are stored as 32-bit integers.
MAX_POSITION = 2**31 - 1
X_KEYS = ("X", "23")
HUMAN_CODES = {"23": "X", "24": "Y", "26": "MT"}  # PLINK's numbers. Its 25 is the ends of X.
PSEUDOAUTOSOMAL = ("XY", "PAR1", "PAR2")  # PLINK's names for the ends of X


def chrom_key(name: str) -> str:
    """The spelling under which chromosomes are compared: chr1 is 1, and chrM is MT."""
    key = name.strip().upper().removeprefix("CHR")
    return "MT" if key == "M" else key


def chrom_order(key: str) -> tuple[int, int, str]:
    """A sort key that puts numbered chromosomes first, by number, and the others by name."""
    return (0, int(key), key) if key.isdecimal() else (1, 0, key)


def has_nonhuman_number(keys: Iterable[str]) -> bool:
    """Whether a chromosome is numbered above 26, which shows that 23 to 26 are autosomes too."""
    return any(key.isdecimal() and int(key) > 26 for key in keys)


class Region(NamedTuple):
    """A 1-based, inclusive range on the chromosome whose `chrom_key` is `chrom`."""

    chrom: str
    start: int = 0
    end: int = MAX_POSITION

    @classmethod
    def parse(cls, text: str) -> "Region":
        """Read chr22, chr22:17000000 or chr22:17,000,000-18,000,000."""
        match = re.fullmatch(r"([^:\s]+)(?::(\d+)(?:-(\d+))?)?", text.strip().replace(",", ""))
        if match is None or (match[3] and int(match[3]) < int(match[2])):
            raise InputError(
                f"{text!r} is not a region.",
                "Write it as chr22 or chr22:17000000-18000000, the smaller position first.",
            )
        if match[2] is None:
            return cls(chrom_key(match[1]))
        return cls(chrom_key(match[1]), int(match[2]), min(int(match[3] or match[2]), MAX_POSITION))


# For each build, a pattern of the names that it goes by, and the length of its chromosome 1.
_BUILDS = {
    "NCBI36": ("ncbi36|hg18|b36", 247_249_719),
    "GRCh37": ("grch37|hg19|b37|hs37d5|g1k_v37|assembly19", 249_250_621),
    "GRCh38": ("grch38|hg38|b38|hs38dh?|assembly38", 248_956_422),
    "T2T-CHM13": ("chm13(v2)?|hs1", 248_387_328),
    "GRCm38": ("grcm38|mm10", 195_471_971),
    "GRCm39": ("grcm39|mm39", 195_154_279),
}
# The header lines that may name a build, the most reliable first. A liftover often leaves the later
# ones as they were, so they count only if the earlier ones say nothing.
_BUILD_PLACES = (
    r"^##contig=<ID=(?:chr)?1,.*length=(\d+)|^##sequence-region +(?:chr)?1 +1 +(\d+)",
    r"^##contig=.*assembly=([^,>]*)",
    r"^##description:.*mapped to (.*)",
    r"^#[#!](?:reference|assembly|genome-build|genome-version|description)[=: ](.*)",
)


def named_build(header: str) -> str | None:
    """The human or mouse genome build that the header of a VCF, .pvar, GTF or GFF3 file names.

    Returns:
        A key of `_BUILDS`, or None if the header names no build or contradicts itself.
    """
    for place in _BUILD_PLACES:
        said = " ".join({"".join(found.groups("")) for found in re.finditer(place, header, re.M)})
        builds = [
            build
            for build, (names, length) in _BUILDS.items()
            if re.search(rf"(?<![a-z\d])({names}|{length})(?![a-z\d])", said.lower())
        ]
        if builds:
            return builds[0] if len(builds) == 1 else None
    return None
