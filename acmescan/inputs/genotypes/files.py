"""Finds the genotype files that the arguments of --genotypes mean.

An argument may be a file, a companion file such as a .bim, a prefix without a suffix, a folder, or
a pattern with wildcards or {chrom}. This module goes by names alone and opens no file.
"""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from acmescan.errors import InputError

# From a suffix to the module that reads the format, in the order in which a bare prefix tries them.
# The format of a file with any other suffix is told by its content, in opening.py.
FORMATS = {
    ".pgen": "plink",
    ".bed": "plink",
    ".bcf": "vcf",
    ".vcf.gz": "vcf",
    ".vcf.bgz": "vcf",
    ".vcf": "vcf",
    # These cannot be read. They are listed so that the refusal can name the compression.
    **dict.fromkeys((".vcf.zst", ".vcf.bz2", ".vcf.xz"), "vcf"),
    ".bgen": "bgen",
    ".bmat": "filematrix",
}
# The files that may list the variants and the samples of a PLINK file, the preferred one first.
_VARIANTS = {".pgen": (".pvar", ".pvar.zst", ".pvar.gz", ".bim"), ".bed": (".bim", ".bim.zst")}
_SAMPLES = {".pgen": (".psam", ".fam"), ".bed": (".fam", ".psam")}
_FILEMATRIX = (".desc.txt", ".nmsrow.txt", ".nmscol.txt")
# From the suffix of a companion file to the suffixes that its genotype file may have.
_COMPANIONS = {
    **dict.fromkeys((".pvar", ".pvar.zst", ".psam"), (".pgen", ".bed")),
    **dict.fromkeys((".bim", ".fam"), (".bed", ".pgen")),
    **dict.fromkeys(_FILEMATRIX, (".bmat",)),
    ".sample": (".bgen",),
}
# Indexes and logs, which a pattern such as chr*.vcf.gz* matches by accident.
_NOT_DATA = (".tbi", ".csi", ".gzi", ".bgi", ".pgi", ".log", ".md5")


@dataclass(frozen=True)
class Fileset:
    """A file of genotypes with the files that name its variants and samples."""

    format: str  # A value of FORMATS, or "matrix" for a file with any other suffix.
    data: Path
    variants: Path | None = None
    samples: Path | None = None
    others: tuple[Path, ...] = ()


def genotype_files(paths: Sequence[Path]) -> list[Path]:
    """Every file that `open_genotypes` would read, without indexes, in a stable order."""
    groups = ((f.data, f.variants, f.samples, *f.others) for f in find_filesets(paths))
    return list(dict.fromkeys(path for group in groups for path in group if path))


def find_filesets(paths: Sequence[Path]) -> list[Fileset]:
    """The filesets that the arguments of --genotypes mean. A file named twice counts once."""
    if not paths:
        raise InputError("no genotype file was given.", "Name one with --genotypes.")
    found: dict[Path, Path] = {}
    for path in paths:
        for data in _expand(Path(path)):
            found.setdefault(data.resolve(), data)
    return [_fileset(data) for data in found.values()]


def _split(path: Path, suffixes: Sequence[str]) -> tuple[str, str]:
    """Split a path into its prefix and whichever of `suffixes` it ends with, or "" if none."""
    suffix = next((s for s in suffixes if path.name.lower().endswith(s)), "")
    return str(path)[: len(str(path)) - len(suffix)], suffix


def _first(prefix: str, suffixes: Sequence[str]) -> Path | None:
    """The first existing file among the prefix with each of `suffixes`."""
    return next((path for s in suffixes if (path := Path(prefix + s)).is_file()), None)


def _data_file(path: Path) -> Path | None:
    """The file of genotypes that a file name, a companion's name, a prefix or a folder means."""
    if path.is_file():
        prefix, suffix = _split(path, list(_COMPANIONS))
        return _first(prefix, _COMPANIONS[suffix]) if suffix else path
    # A folder is taken for one of ACMEeqtl's, which keeps its genotypes as snps.bmat.
    return _first(str(path), list(FORMATS)) or _first(str(path / "snps"), [".bmat"])


def _expand(path: Path) -> list[Path]:
    """The genotype files that one argument means. Raises `InputError` if there is none."""
    if data := _data_file(path):
        return [data]
    if path.is_dir():
        raise InputError(
            "this is a folder, and it holds no snps.bmat.",
            f"Name a genotype file, or several with a pattern such as '{path}/*.vcf.gz'.",
            path=path,
        )
    if path.is_file():
        wanted = " or ".join(_COMPANIONS[_split(path, list(_COMPANIONS))[1]])
        raise InputError(
            f"the {wanted} file that belongs to it is missing.",
            "Put it beside this one, under the same name.",
            path=path,
        )
    if path.exists():
        raise InputError(
            "genotypes are read more than once, which a pipe or a device does not allow.",
            "Save them to a file.",
            path=path,
        )
    for suffix in ("", *FORMATS):
        if matches := _matches(f"{path}{suffix}"):
            return matches
    raise InputError(
        "no genotype file has this name, prefix or pattern.", "Check the path.", path=path
    )


def _matches(pattern: str) -> list[Path]:
    """The genotype files that fit a pattern, chr2 before chr10."""
    names = glob.glob(pattern.replace("{chrom}", "*"))
    if "{chrom}" in pattern and not glob.has_magic(pattern):
        exact = "[0-9A-Za-z]+".join(map(re.escape, pattern.split("{chrom}")))
        names = [name for name in names if re.fullmatch(exact, name)]
    names.sort(key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))
    files = [Path(name) for name in names if not name.endswith(_NOT_DATA)]
    found = list(filter(None, map(_data_file, filter(Path.is_file, files))))
    # If some matches have the suffix of a known format, the others are taken for stray files.
    return [path for path in found if _split(path, list(FORMATS))[1]] or found


def _fileset(data: Path) -> Fileset:
    """Find the companions of a genotype file, and refuse it if a needed one is absent."""
    prefix, suffix = _split(data, list(FORMATS))

    def required(suffixes: Sequence[str]) -> Path:
        if path := _first(prefix, suffixes):
            return path
        raise InputError(
            f"{Path(prefix).name}{suffixes[0]} is missing.",
            "Put it beside this file: the genotypes cannot be read without it.",
            path=data,
        )

    kind = FORMATS.get(suffix, "matrix")
    if kind == "plink":
        return Fileset(kind, data, required(_VARIANTS[suffix]), required(_SAMPLES[suffix]))
    if kind == "bgen":
        return Fileset(kind, data, samples=_first(prefix, [".sample"]))
    if kind == "filematrix":
        others = [required([ending]) for ending in _FILEMATRIX]
        others += filter(None, (_first(f"{prefix}_loc", [ending]) for ending in _FILEMATRIX))
        return Fileset(kind, data, _first(f"{prefix}_loc", [".bmat"]), others=tuple(others))
    return Fileset(kind, data)
