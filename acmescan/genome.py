"""Chromosome names and regions."""

import re
from typing import NamedTuple

from acmescan.errors import InputError

MAX_POSITION = 2**31 - 1


def chrom_key(name: str) -> str:
    """The spelling under which chromosomes are compared: chr1 is 1, and chrM is MT."""
    key = name.strip().upper().removeprefix("CHR")
    return "MT" if key == "M" else key


def chrom_order(key: str) -> tuple[int, int, str]:
    """Sort key: numbered chromosomes by number, then the others by name."""
    return (0, int(key), key) if key.isdecimal() else (1, 0, key)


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
