"""PLINK's variant tables, .pvar and .bim, parsed a block at a time into compact arrays."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from acmescan.arrow import to_numpy
from acmescan.errors import InputError
from acmescan.inputs.genotypes.catalogue import Sites
from acmescan.inputs.genotypes.shared import RESTORE

BLOCK = 1 << 21
_TYPES = {
    "CHROM": pa.dictionary(pa.int32(), pa.string()),
    "POS": pa.int32(),
    **dict.fromkeys(("ID", "REF", "ALT"), pa.string()),
}


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        codec = {b"\x28\xb5": "zstd", b"\x1f\x8b": "gzip"}.get(file.read(2))
    rest = b""
    with pa.input_stream(path, compression=codec) as stream:
        while block := stream.read(BLOCK):
            head, end, tail = block.rpartition(b"\n")
            if end:
                yield rest + head + end
            rest = tail if end else rest + tail
    yield rest


def read_sites(path: Path) -> Sites:
    """Read a .pvar or .bim file."""
    contigs: dict[str, int] = {}
    contig, pos, names = [], [], []
    try:
        blocks = _blocks(path)
        for block in blocks:
            while block.startswith(b"##"):
                block = block.partition(b"\n")[2]
            if block:
                break
        first, _, rest = block.partition(b"\n")
        if first.startswith(b"#"):
            header, block = first[1:].decode().split(), rest
        else:
            header = ["CHROM", "ID", *["CM"] * (len(first.split()) > 5), "POS", "ALT", "REF"]
        for text in filter(None, chain([block], blocks)):
            table = csv.read_csv(
                pa.py_buffer(text),
                csv.ReadOptions(use_threads=False, column_names=header, block_size=len(text) + 1),
                csv.ParseOptions(delimiter="\t" if b"\t" in first else " ", quote_char=False),
                csv.ConvertOptions(
                    column_types=_TYPES,
                    include_columns=list(_TYPES),
                    null_values=["."],
                    strings_can_be_null=True,
                ),
            )
            for piece in table.to_batches():
                spelled = piece["CHROM"].dictionary.to_pylist()
                codes = np.array([contigs.setdefault(c, len(contigs)) for c in spelled], np.int32)
                contig.append(codes[to_numpy(piece["CHROM"].indices)])
                pos.append(to_numpy(piece["POS"]))
                names.append(piece.select(["ID", "REF", "ALT"]))
    except (OSError, pa.ArrowException) as error:
        raise InputError(str(error), RESTORE, path=path) from None
    return Sites(list(contigs), np.concatenate(contig), np.concatenate(pos), names)
