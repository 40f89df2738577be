"""Writes the eQTL Catalogue's nominal summary statistics, as sorted and bgzipped text.

The Catalogue's ways of naming genes, chromosomes and variants are here too, and `credible_sets`
shares them.
"""

from functools import cache
from pathlib import Path
from threading import Lock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.bgzf import END_OF_FILE, bgzipped
from acmescan.errors import InputError
from acmescan.export import text
from acmescan.export.counts import counted_variants
from acmescan.export.effects import evidence, evidence_columns
from acmescan.export.parts import IndexedPairs, UniqueIds, is_symbolic
from acmescan.export.target import target
from acmescan.genome import chrom_key
from acmescan.remarks import CodedWarning, log
from acmescan.results.ahead import Advance, each_part
from acmescan.results.query import take
from acmescan.results.reader import PairsPart, Results
from acmescan.study.stream import Study

COLUMNS = (
    *("molecular_trait_id", "chromosome", "position", "ref", "alt", "variant", "ma_samples"),
    *("maf", "pvalue", "beta", "se", "type", "ac", "an", "r2", "molecular_trait_object_id"),
    *("gene_id", "median_tpm", "rsid"),
)
_ENSEMBL_VERSION = r"^(ENS[A-Z]*G\d+)\.\d+$"
_RSID = r"^rs\d+$"
_TYPES = arrow.from_strings(["OTHER", "SNP", "INDEL", None])
_ROWS_AT_A_TIME = 20_000


def write(
    results: Results, out: Path, study: Study | None, threads: int, advance: Advance
) -> list[Path]:
    """Write the file `out`, which `tabix -s2 -b3 -e3 -S1` indexes."""
    if out.suffix not in (".gz", ".bgz"):
        raise InputError("this layout is bgzipped.", "End --out with .tsv.gz.", path=out)
    without_alleles = 0
    with target(out, results) as temporary, temporary.open("wb") as file:
        file.write(bgzipped(text.header(COLUMNS)))
        for _, (blocks, unnamed) in each_part(
            results, _Formatter(results, study), threads, advance
        ):
            file.writelines(blocks)
            without_alleles += unnamed
        file.write(END_OF_FILE)
    remove_index(out)
    if without_alleles:
        message = (
            f"Rows whose alleles the genotypes do not name: {without_alleles:,}. Their `variant` "
            "is the ID, and their effect is that of the counted allele."
        )
        log.warning(CodedWarning("rows_without_alleles", message))
    return [out]


def remove_index(path: Path) -> None:
    """Delete the tabix index of an earlier file at `path`, since it would give wrong rows."""
    for ending in (".tbi", ".csi"):
        Path(f"{path}{ending}").unlink(missing_ok=True)


def chromosome_names(variants: pa.Table) -> pa.Array:
    """The variants' chromosomes as the Catalogue spells them, without chr."""
    coded = variants["chrom"].combine_chunks().dictionary_encode()
    keys = arrow.from_strings([chrom_key(name) for name in coded.dictionary.to_pylist()])
    return keys.take(coded.indices)


def unversioned(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Gene IDs, with the version taken off those of Ensembl."""
    return pc.replace_substring_regex(ids, _ENSEMBL_VERSION, r"\1")


class VariantNames:
    """Names a scan's variants as the Catalogue does: chr22_24334948_A_C.

    A symbolic allele has the ID added, and a variant without alleles goes by its unique ID.
    """

    def __init__(self, results: Results, threads: int) -> None:
        # Unique IDs take a pass over the whole scan, so they wait for a variant that needs one.
        self._lock, self._ids = Lock(), cache(lambda: UniqueIds.of_scan(results, threads))

    def __call__(self, variants: pa.Table) -> pa.Array:
        """The name of each row of a table with LABELS."""
        chrom = text.joined(["chr", chromosome_names(variants)], "")
        names = text.joined([chrom, *variants.select(["pos", "ref", "alt"])], "_")
        with_id = text.joined([names, variants["variant_id"]], ":")
        names = pc.if_else(arrow.from_numpy(is_symbolic(variants)), with_id, names)
        if (named := _has_alleles(variants)).all():
            return names
        with self._lock:
            return pc.if_else(arrow.from_numpy(named), names, self._ids()(variants))


class _Formatter:
    """Turns a part into bgzipped blocks of text, and counts its rows without alleles.

    Formatting is the main cost. So neighbouring cells that depend only on the gene, or only on the
    variant, are joined once and then reused for each pair.
    """

    def __init__(self, results: Results, study: Study | None) -> None:
        self._results, self._study = results, study
        ids = results.genes["gene_id"]
        self._trait, self._gene = text.cells([ids]), text.cells([ids, unversioned(ids), "NA"])
        self._names = VariantNames(results, 1)

    def __call__(self, part: PairsPart) -> tuple[list[bytes], int]:
        results = self._results
        pairs = IndexedPairs.read(results, part, ["af", *evidence_columns(results)])
        variants, variant_of = counted_variants(pairs, self._study)
        af, names = arrow.to_numpy(variants["af"]), self._names(variants)
        site = [chromosome_names(variants), *variants.select(["pos", "ref", "alt"]), names]
        before = text.cells(
            [*site, variants["ma_samples"], arrow.from_numpy(np.minimum(af, 1 - af))]
        )
        after = text.cells([_types(variants), variants["ac"], variants["an"], "NA"])
        numbers = pa.table(evidence(results, pairs.table))

        order = np.argsort(pairs.place, kind="stable")
        rsids, repeated, rsid_of = rsids_of(variants, variant_of[order])
        order, endings = order[repeated], text.joined([rsids, "\n"], "")
        blocks = []
        for start in range(0, len(order), _ROWS_AT_A_TIME):
            span = slice(start, start + _ROWS_AT_A_TIME)
            gene, variant = pairs.gene[order[span]], variant_of[order[span]]
            stretches = [
                *(take(self._trait, gene), take(before, variant), *take(numbers, order[span])),
                *(take(after, variant), take(self._gene, gene), take(endings, rsid_of[span])),
            ]
            blocks.append(bgzipped(text.as_bytes(text.joined(stretches, "\t"))))
        return blocks, int(np.sum(~_has_alleles(variants)[variant_of[order]]))


def rsids_of(variants: pa.Table, variant: NDArray) -> tuple[pa.Array, NDArray, NDArray]:
    """Repeat pairs as the layout asks: once for each rsID in the variant's ID, and at least once.

    Args:
        variants: A table with variant_id.
        variant: (pairs,) each pair's row in `variants`.

    Returns:
        The rsIDs, with a missing one for each variant that has none. Then, for each row to write,
        the index of its pair and the index of its rsID.
    """
    lists = pc.split_pattern_regex(variants["variant_id"].combine_chunks(), "[;,]")
    names, owner = lists.flatten(), arrow.to_numpy(lists.value_parent_indices())
    is_rsid = arrow.to_numpy(pc.match_substring_regex(names, _RSID))
    counts = np.bincount(owner[is_rsid], minlength=len(variants))
    sizes = np.maximum(counts, 1)
    valid = np.repeat(counts > 0, sizes)
    rsids = names.filter(arrow.from_numpy(is_rsid)).take(
        arrow.from_numpy(np.cumsum(valid) - 1, valid)
    )
    pair = np.repeat(np.arange(len(variant)), sizes[variant])
    which = np.arange(len(pair)) + (np.cumsum(sizes)[variant] - np.cumsum(sizes[variant]))[pair]
    return rsids, pair, which


def _has_alleles(variants: pa.Table) -> NDArray[np.bool_]:
    """(variants,): whether REF and ALT are known. A plain dosage matrix does not name them."""
    return arrow.to_numpy(pc.and_(variants["ref"].is_valid(), variants["alt"].is_valid()))


def _types(variants: pa.Table) -> pa.Array:
    """Each variant's type: SNP, INDEL or OTHER, and missing without alleles."""
    alleles = variants.select(["ref", "alt"]).columns
    bases = arrow.to_numpy(pc.match_substring_regex(text.joined(alleles, ""), "^[ACGTNacgtn]+$"))
    ref, alt = (arrow.to_numpy(pc.binary_length(allele)) for allele in alleles)
    snp, indel = bases & (ref + alt == 2), bases & (ref != alt)
    return take(_TYPES, np.select([~_has_alleles(variants), snp, indel], [3, 1, 2]))
