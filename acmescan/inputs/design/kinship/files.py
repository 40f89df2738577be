"""Finds the files that a --kinship path stands for, since some formats come as a set of files."""

import re
from itertools import islice
from pathlib import Path

from acmescan.errors import InputError
from acmescan.inputs.tables.text import read_chunks, signature
from acmescan.remarks import examples

# What may follow a prefix. A later group counts only if no earlier one has a file, because one run
# often writes the same kinship twice, as in a .kin0 and a .king.
_KINDS = (
    (".grm.bin", ".grm.sp", ".grm", ".rel.bin", ".rel", ".kin0"),
    (".king.bin", ".king", ".kin", ".cXX.txt", ".sXX.txt", ".sparseGRM.mtx", ".mtx"),
)
_PACKINGS = ("", ".gz", ".zst")
_SAIGE_IDS = ".sampleIDs.txt"
_NUMBERS = re.compile(r"(.*\.(?:grm|rel|king|kin0|mtx))(\.bin|\.sp)?")
_COMPANION = re.compile(r"(.*\.(?:grm|rel|king|kin0|mtx))\.(id|N\.bin|sampleIDs\.txt)")


def kinship_files(path: Path, earlier: bool = False) -> list[Path]:
    """Find the files of a kinship.

    Args:
        path: Any file of the set, or the prefix that the files share, as GCTA's --grm takes it.
        earlier: Find only what the releases before format 3 read, to reopen a scan of theirs. They
            took one file of numbers, and no IDs but those of a .grm or a .rel.

    Returns:
        The file of numbers, followed by KING's other table or by the file of IDs, if there is one.
    """
    path = _file_of_numbers(path)
    ids = id_file(path)
    if ids and ids.exists() and (not earlier or ids.name.endswith((".grm.id", ".rel.id"))):
        return [path, ids]
    return [path] if earlier else _with_other_king_table(path)


def unpacked_name(path: Path) -> str:
    """A file's name without the ending of its compression."""
    return path.name.removesuffix(".gz").removesuffix(".zst")


def top_lines(path: Path, count: int) -> list[str]:
    """The first `count` lines of a text file that are not blank."""
    lines = (line for chunk in read_chunks(path) for line in chunk.split(b"\n") if line.strip())
    return [line.decode() for line in islice(lines, count)]


def id_file(path: Path) -> Path | None:
    """Where the program that wrote a file of numbers puts its IDs; None if it has no such file."""
    if not (numbers := _NUMBERS.fullmatch(unpacked_name(path))):
        return None
    ids = path.with_name(numbers[1] + (_SAIGE_IDS if numbers[1].endswith(".mtx") else ".id"))
    # plink2 writes a .kin0.id only for a table without IDs, so any other is from an earlier run.
    if numbers[1].endswith(".kin0") and (not ids.exists() or "ID1" in "".join(top_lines(path, 1))):
        return None
    return ids


def is_from_king(path: Path) -> bool:
    """Whether a file is a .kin or .kin0 of KING itself. plink2 starts its header with "#"."""
    is_table = unpacked_name(path).endswith((".kin", ".kin0")) and path.is_file()
    return is_table and signature(path)[:4] != b"PAR1" and "".join(top_lines(path, 1))[:3] == "FID"


def _file_of_numbers(path: Path) -> Path:
    """The file of numbers that a path names, whether as itself, as its companion or as a prefix."""
    companion = _COMPANION.fullmatch(path.name)
    if path.is_file() and not companion:
        return path
    start = companion[1] if companion else path.name
    prefix = re.sub(r"\.(grm|rel|king|kin0|kin|mtx)$", "", start)
    for kinds in _KINDS:
        endings = [kind + packing for kind in kinds for packing in _PACKINGS]
        names = [prefix + end for end in endings if (prefix + end).startswith(start)]
        if not companion and not start.endswith((".grm", ".rel")):
            names += [start + end for end in endings]  # as after `--out study.king`
        paths = [path.parent / name for name in dict.fromkeys(names)]
        if len(found := [each for each in paths if each.is_file()]) > 1:
            cause = f"this stands for several files: {examples(each.name for each in found)}."
            raise InputError(cause, "Name one of them.", path=path)
        if found:
            return found[0]
    signature(path)  # A path that cannot be read gets the usual error.
    remedy = "Name the file of numbers, such as the .grm.bin or the .rel."
    raise InputError("this file holds no kinship.", remedy, path=path)


def _with_other_king_table(path: Path) -> list[Path]:
    """KING's .kin0 of pairs across families and its .kin of pairs within them, or else `path`."""
    if not is_from_king(path):
        return [path]
    stem, ending = unpacked_name(path).rsplit(".", 1)
    other = f"{stem}.{'kin' if ending == 'kin0' else 'kin0'}"
    found = list(filter(is_from_king, (path.with_name(other + each) for each in _PACKINGS)))[:1]
    return [path, *found] if ending == "kin0" else [*found, path]
