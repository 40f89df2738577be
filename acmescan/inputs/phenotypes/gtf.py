"""Reads the genes' positions and names from GTF and GFF3 annotation."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow.compute as pc

from acmescan.arrow import from_numpy, to_numpy
from acmescan.errors import InputError
from acmescan.genome import MAX_POSITION, named_build
from acmescan.inputs.phenotypes.genes import match_genes
from acmescan.inputs.tables.strings import Cells
from acmescan.inputs.tables.text import read_chunks, signature
from acmescan.remarks import Remarks

Feature = tuple[str, int, int, str]  # chromosome, start, end, strand

_RECORD = re.compile(
    rb"^[^#\t\n][^\t\n]*(\t[^\t\n]*){2}(\t\d+){2}\t[^\t\n]*\t[-+.?]\t[.012]\t", re.M
)
_WELL_FORMED = r"^(#|\s*$|([^\t]*\t){8})"
_ATTRIBUTE = re.compile(r'(?:^|;)[\s"]*(gene_id|ID|gene_name|Name|gene)[ =]+"*([^";]+)')
_REMEDY = "A record has nine tab-separated fields. If this is the last line, the file is truncated."


def is_annotation(path: Path) -> bool:
    """Whether a file is GTF or GFF3, by its name or its first records."""
    if re.search(r"\.(gtf|gff3?)(\.(b?gz|bz2|xz|zst))?$", path.name.lower()):
        return True
    if signature(path).startswith(b"PAR1"):
        return False
    top = next(read_chunks(path), b"")
    return top.startswith(b"##gff-version") or _RECORD.search(top) is not None


def annotation_build(path: Path) -> str | None:
    """The genome build that the comments at the top name."""
    return named_build(next(read_chunks(path), b"").decode())


def _lines(path: Path, marker: str, remarks: Remarks) -> Iterator[tuple[int, str]]:
    """Yield the records that contain `marker`, with their line numbers.

    Most of an annotation is exons, so Arrow picks out the few lines that Python has to parse.
    """
    first = 1
    for chunk in read_chunks(path, remarks):
        records, sequences, _ = chunk.partition(b"##FASTA")
        cells, _ = Cells.split(records, "\n")
        lines = cells.take(np.arange(len(cells)))
        good = to_numpy(pc.match_substring_regex(lines, _WELL_FORMED))
        for row in np.flatnonzero(~good):
            if not lines[int(row)].as_py().startswith(("track", "browser")):
                place = f"line {first + row}"
                raise InputError("this is no GTF or GFF3 record.", _REMEDY, path=path, place=place)
        rows = np.flatnonzero(to_numpy(pc.match_substring_regex(lines, marker)) & good)
        yield from zip(
            (first + rows).tolist(), lines.take(from_numpy(rows)).to_pylist(), strict=True
        )
        first += len(lines)
        if sequences:
            return


def _read_features(
    path: Path, genes_only: bool, remarks: Remarks
) -> dict[str, tuple[str, list[Feature]]]:
    """Each gene's name and features, by its ID. With `genes_only`, only gene records count."""
    found: dict[str, tuple[str, list[Feature]]] = {}
    for number, line in _lines(path, "gene\t" if genes_only else "gene_id", remarks):
        if line.startswith("#"):
            continue
        chrom, _, kind, start, end, _, strand, _, rest = line.split("\t", 8)
        if genes_only and not kind.endswith("gene"):
            continue
        tags = {key: unquote(value.strip()) for key, value in _ATTRIBUTE.findall(rest)}
        gene = tags.get("gene_id") or re.sub(r"^gene[:-]", "", tags.get("ID", ""))
        try:
            feature = (chrom, int(start), int(end), strand.strip())
        except ValueError:
            feature = (chrom, 1, 0, strand)
        if not 0 <= feature[1] <= feature[2] <= MAX_POSITION:
            cause = f"{start!r} to {end!r} is not a range of positions."
            remedy = "Give whole numbers, the smaller first."
            raise InputError(cause, remedy, path=path, place=f"line {number}")
        if gene:
            name = tags.get("gene_name") or tags.get("Name") or tags.get("gene") or gene
            found.setdefault(gene, (name, []))[1].append(feature)
    return found


def read_annotation(
    path: Path, ids: Sequence[str], remarks: Remarks
) -> tuple[dict[str, list[list[Feature]]], dict[str, str]]:
    """Read the genes of a GTF or GFF3 file.

    Args:
        path: The file.
        ids: The expression's genes. They are matched to the annotation's gene IDs, or to its gene
            names if more of them match then.
        remarks: Told which of the two was taken.

    Returns:
        First, for each ID or name, the features of every gene that has it; genes may share a name.
        The features are the gene records, or in a file without any, all records with a gene_id.
        Second, the name of each gene ID.
    """
    genes = _read_features(path, True, remarks) or _read_features(path, False, remarks)
    if not genes:
        remedy = "Give an annotation with gene records, or with a gene_id on its exons."
        raise InputError("the file describes no genes.", remedy, path=path)
    names = [name for name, _ in genes.values()]
    by_name = len(match_genes(ids, names)) > len(match_genes(ids, list(genes)))
    remarks.decide(f"Gene locations: {path.name}, matched by gene {'name' if by_name else 'ID'}.")
    found: dict[str, list[list[Feature]]] = {}
    for gene, (name, features) in genes.items():
        found.setdefault(name if by_name else gene, []).append(features)
    return found, dict(zip(genes, names, strict=True))
