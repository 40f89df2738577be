"""Opens the genotype files, each with the reader of its format, as one source of variants.

Most imports stand inside the functions, so that listing the files loads no reader.
"""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from acmescan.errors import InputError
from acmescan.inputs.genotypes.files import Fileset, find_filesets
from acmescan.remarks import Remarks

if TYPE_CHECKING:
    from acmescan.inputs.genotypes.common.sites import Sites
    from acmescan.inputs.genotypes.protocol import GenotypeSource


def _format(fileset: Fileset) -> str:
    """The name of the module that reads a fileset.

    A file with an unknown suffix is VCF or BCF if it starts as one, and otherwise a matrix.
    """
    from acmescan.inputs.genotypes.common.stream import ByteStream
    from acmescan.inputs.tables.text import signature

    signature(fileset.data)  # refuses a file that cannot be read
    if fileset.format != "matrix":
        return fileset.format
    start = ByteStream(fileset.data).first(64).removeprefix(b"\xef\xbb\xbf")
    return "vcf" if start.startswith((b"##fileformat=VCF", b"BCF\2")) else "matrix"


def open_genotypes(
    paths: Sequence[Path],
    remarks: Remarks,
    *,
    field: str | None = None,
    variant_locations: Path | None = None,
    quality: bool = False,
    variant_lists: "dict[Path, Sites] | None" = None,
) -> "GenotypeSource":
    """Open genotype files as one source.

    Args:
        paths: Files, prefixes or patterns, as they were given to --genotypes.
        remarks: Receives what was decided, warned of and dropped.
        field: The field to read: GT, DS, GP or HDS. None takes the first of these that is present.
        variant_locations: A table of positions, for a matrix that has none of its own.
        quality: Whether batches should carry their imputation quality.
        variant_lists: The variant lists of PLINK and BGEN files that were read before, by file.
            They are not read again, and the dictionary gains those that are new.

    Returns:
        The one file's reader, or a source that merges the readers.

    Raises:
        InputError: If a file is absent or unreadable, or no variant has a position.
    """
    from acmescan.inputs.genotypes.common.chromosomes import name_pseudoautosomal
    from acmescan.inputs.genotypes.common.reader import FIELDS, ReaderOptions
    from acmescan.inputs.genotypes.merged import MergedSource

    if field is not None and field.upper() not in FIELDS:
        raise InputError(f"{field!r} is not a genotype field.", "Choose GT, DS, GP or HDS.")
    lists = {} if variant_lists is None else variant_lists
    options = ReaderOptions(remarks, field and field.upper(), variant_locations, quality, lists)
    groups: dict[str, list[Fileset]] = {}
    for fileset in find_filesets(paths):
        groups.setdefault(_format(fileset), []).append(fileset)
    if variant_locations and not groups.keys() & {"matrix", "filematrix"}:
        remarks.warn(
            "variant_locations_ignored",
            "--variant-locations is ignored: the genotype files hold their own positions.",
        )
    readers = []
    for name, filesets in groups.items():
        readers += import_module(f"{__package__}.{name}").open_all(filesets, options)
    for description in dict.fromkeys(reader.description for reader in readers):
        count = sum(reader.description == description for reader in readers)
        remarks.decide(f"Genotypes: {description}" + (f", {count} files." if count > 1 else "."))
    if not any(reader.chromosomes for reader in readers):
        raise InputError(
            "there is no variant with a position.",
            "Check the step that wrote the genotypes.",
            path=readers[0].path,
        )
    renamed = name_pseudoautosomal(readers, remarks)
    # Even one file needs merging if it has the ends of X under a name of their own.
    return MergedSource(readers, remarks) if renamed or len(readers) > 1 else readers[0]
