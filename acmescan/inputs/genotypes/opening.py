"""Choose a reader for each genotype file."""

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
    """A fileset's key in `_READERS`. A VCF or BCF file may have any name."""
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
    """Open files, prefixes or patterns as one source.

    `field` is GT, DS, GP or HDS, or None for the best present. With `quality`, batches have theirs.
    The files in `variant_lists` are not listed again; it gains the other PLINK and BGEN lists.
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
    return MergedSource(readers, remarks) if renamed or len(readers) > 1 else readers[0]
