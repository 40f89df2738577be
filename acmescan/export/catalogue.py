"""The eQTL Catalogue's nominal summary statistics: sorted, bgzipped text."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import acmescan.arrow as arrow
from acmescan.bgzf import BgzfWriter
from acmescan.errors import InputError
from acmescan.export import text
from acmescan.export.counts import counted_parts
from acmescan.export.target import target
from acmescan.remarks import log
from acmescan.results.query import gene_rows, take
from acmescan.results.reader import Results
from acmescan.study.stream import Study

COLUMNS = (
    *("molecular_trait_id", "chromosome", "position", "ref", "alt", "variant", "ma_samples"),
    *("maf", "pvalue", "beta", "se", "type", "ac", "an", "r2", "molecular_trait_object_id"),
    *("gene_id", "median_tpm", "rsid"),
)
_RENAMED = {
    "gene_id": "molecular_trait_id",
    "pos": "position",
    "log2_afc": "beta",
    "log2_afc_se": "se",
}
_ENSEMBL_VERSION = r"^(ENS[A-Z]*G\d+)\.\d+$"
_RSID = re.compile(r"(?<![^;,])rs\d+(?![^;,])")
_TYPES = arrow.from_strings(["OTHER", "SNP", "INDEL", None])


def write(
    results: Results, out: Path, study: Study | None, advance: Callable[[int], object]
) -> list[Path]:
    """Write the file `out`, which `tabix -s2 -b3 -e3 -S1` indexes."""
    if out.suffix not in (".gz", ".bgz"):
        raise InputError("this layout is bgzipped.", "End --out with .tsv.gz.", path=out)
    genes = pc.replace_substring_regex(results.genes["gene_id"], _ENSEMBL_VERSION, r"\1")
    without_alleles = 0
    with target(out, results) as temporary, BgzfWriter(temporary) as file:
        file.write(text.header(COLUMNS))
        for part, pairs in counted_parts(results, [*_RENAMED, "pvalue"], study, advance):
            pairs = _one_row_an_rsid(pairs)
            rows = _rows(pairs, part.region.chrom, take(genes, gene_rows(results, pairs)))
            without_alleles += rows["type"].null_count
            for lines in text.lines(rows):
                file.write(lines)
    for ending in (".tbi", ".csi"):  # An earlier file's index would give wrong rows.
        Path(f"{out}{ending}").unlink(missing_ok=True)
    if without_alleles:
        log.warning(
            f"Rows whose alleles the genotypes do not name: {without_alleles:,}. Their `variant` "
            "is the ID, and their effect is that of the counted allele."
        )
    return [out]


def _one_row_an_rsid(pairs: pa.Table) -> pa.Table:
    """Add the rsid. The layout repeats the row of a variant that has several."""
    coded = pairs["variant_id"].combine_chunks().dictionary_encode()
    found = [_RSID.findall(name) or [None] for name in coded.dictionary.to_pylist()]
    sizes, code = np.array([len(each) for each in found]), arrow.to_numpy(coded.indices)
    row = np.repeat(np.arange(len(pairs)), sizes[code])
    which = np.arange(len(row)) + (np.cumsum(sizes)[code] - np.cumsum(sizes[code]))[row]
    rsids = arrow.from_strings([name for each in found for name in each])
    return (pairs if sizes.max() == 1 else take(pairs, row)).append_column(
        "rsid", take(rsids, which)
    )


def _rows(pairs: pa.Table, chrom: str, genes: pa.ChunkedArray) -> pa.Table:
    ref, alt, af = pairs["ref"], pairs["alt"], arrow.to_numpy(pairs["af"])
    named = pc.and_(ref.is_valid(), alt.is_valid())
    both = text.joined([ref, alt], "")
    bases = arrow.to_numpy(pc.match_substring_regex(both, "^[ACGTNacgtn]+$"))
    lengths = [arrow.to_numpy(pc.binary_length(allele)) for allele in (ref, alt)]
    snp, indel = bases & (lengths[0] + lengths[1] == 2), bases & (lengths[0] != lengths[1])
    kind = np.select([~arrow.to_numpy(named), snp, indel], [3, 1, 2])
    variant = text.joined([f"chr{chrom}", pairs["pos"], ref, alt], "_")
    unknown = pa.nulls(len(pairs), pa.string())
    columns = {_RENAMED.get(name, name): pairs[name] for name in pairs.column_names} | {
        "chromosome": take(arrow.from_strings([chrom]), np.zeros(len(pairs), np.int8)),
        "variant": pc.if_else(named, variant, pairs["variant_id"]),
        "maf": arrow.from_numpy(np.minimum(af, 1 - af)),
        "type": take(_TYPES, kind),
        "r2": unknown,
        "molecular_trait_object_id": pairs["gene_id"],
        "gene_id": genes,
        "median_tpm": unknown,
    }
    return pa.Table.from_arrays([columns[name] for name in COLUMNS], COLUMNS)
