"""Recognises the names that PLINK gives to the sex chromosomes and the mitochondrion.

For humans PLINK writes X as 23, Y as 24 and MT as 26. The pseudoautosomal ends of X become 25, XY,
or PAR1 and PAR2. Files that PLINK exports inherit these names, while gene annotations place those
genes on X.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

import numpy as np

from acmescan.errors import InputError
from acmescan.genome import MAX_POSITION, PSEUDOAUTOSOMAL, Region, has_nonhuman_number
from acmescan.inputs.genotypes.common.reader import Reader
from acmescan.remarks import Remarks

# Stretches in which a human chromosome 25 (the ends of X) or 26 (MT) cannot have variants.
_NOT_HUMAN = (Region("25", 3_000_001, 87_999_999), Region("26", 17_001, MAX_POSITION))


def has_human_codes(keys: Collection[str], has_variants: Callable[[Region], bool]) -> bool:
    """Whether the chromosomes 23 to 26 may be PLINK's codes for a human genome.

    Other species have autosomes with these numbers. Such a species shows by a higher number, by an
    X under its own name, or by positions that no mitochondrion or pseudoautosomal region has.

    Args:
        keys: The keys of all chromosomes in the files.
        has_variants: Tells whether the files have a variant in a region.
    """
    if "X" in keys or has_nonhuman_number(keys):
        return False
    return not any(has_variants(region) for region in _NOT_HUMAN if region.chrom in keys)


def name_pseudoautosomal(readers: Sequence[Reader], remarks: Remarks) -> bool:
    """Make the readers spell the pseudoautosomal regions as they spell X.

    Returns:
        Whether any reader has such regions. If so, `MergedSource` must merge them into X.
    """
    spelling = {key: name for reader in readers[::-1] for key, name in reader.chromosomes.items()}

    def has_variants(region: Region) -> bool:
        with suppress(InputError):  # a bad record is reported if the scan needs it
            return any(next(r.read(region, np.zeros(1, np.intp), 1), None) for r in readers)
        return True

    aliases = [key for key in PSEUDOAUTOSOMAL if key in spelling]
    human = "23" in spelling and has_human_codes(spelling, has_variants)
    if human and "25" in spelling:
        aliases.append("25")
    x = spelling["23"] if human else spelling.get("X", "X")
    for reader in readers:
        reader.chromosomes.update({key: x for key in aliases if key in reader.chromosomes})
    if aliases:
        names = ", ".join(spelling[key] for key in aliases)
        remarks.decide(f"Pseudoautosomal regions count to chromosome {x}: {names}.")
    return bool(aliases)
