"""Finds the files that a --kinship path stands for, since some formats come as a set of files."""

import re
from pathlib import Path

from acmescan.errors import InputError
from acmescan.inputs.tables.text import signature
from acmescan.remarks import examples

_KINDS = (".grm.bin", ".grm.sp", ".grm", ".rel.bin", ".rel", ".kin0")
_ENDINGS = [kind + packing for kind in _KINDS for packing in ("", ".gz", ".zst")]
_HAS_ID_FILE = re.compile(r"(.*\.(?:grm|rel))(\.bin|\.sp)?(\.gz|\.zst)?")
_COMPANION = re.compile(r"(.*\.(?:grm|rel))\.(id|N\.bin)")


def kinship_files(path: Path) -> list[Path]:
    """Find the files of a kinship.

    Args:
        path: Any file of the set, or the prefix that the files share, as GCTA's --grm takes it.

    Returns:
        The file of numbers, followed by the file of IDs if the format has one.
    """
    companion = _COMPANION.fullmatch(path.name)
    if companion or not path.is_file():
        start = companion[1] if companion else path.name
        prefix = start.removesuffix(".grm").removesuffix(".rel")
        names = [prefix + end for end in _ENDINGS if (prefix + end).startswith(start)]
        found = [path.parent / name for name in names if (path.parent / name).is_file()]
        if len(found) > 1:
            cause = f"this stands for several files: {examples(each.name for each in found)}."
            raise InputError(cause, "Name one of them.", path=path)
        if not found:
            signature(path)  # A path that cannot be read gets the usual error.
            remedy = "Name the file of numbers, such as the .grm.bin or the .rel."
            raise InputError("this file holds no kinship.", remedy, path=path)
        path = found[0]
    numbers = _HAS_ID_FILE.fullmatch(path.name)
    if not numbers:
        return [path]
    ids = path.with_name(f"{numbers[1]}.id")
    if ids.exists():
        return [path, ids]
    if numbers[2]:
        remedy = "Keep the two files in one folder."
        raise InputError(f"{ids.name}, which names its samples, is missing.", remedy, path=path)
    return [path]  # a labelled table may be called .grm too
