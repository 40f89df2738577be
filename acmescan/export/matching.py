"""Matches genes, variants and alleles across result folders, for `combine` and the mashr export.

Genes match by ID, with or without a version suffix. Variants match by position and alleles,
whatever their IDs, their spelling of the chromosome, and which allele is REF. For that each variant
has a *site*: a 64-bit hash of its position and of its alleles in either order. Its *side*, 0 or 1,
says which way round the alleles are.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.export.parts import is_symbolic
from acmescan.genome import chrom_key
from acmescan.inputs.phenotypes.genes import match_genes
from acmescan.model.significance.robust import hashes, mix
from acmescan.results.reader import Results

EITHER_SIDE = -1


def context_names(folders: Sequence[Results], need: str) -> list[str]:
    """Check that the folders can be matched, and name each by its folder's name.

    Folders of the same name get as much of their paths as tells them apart.

    Args:
        folders: The scans.
        need: Why a scan must have all its pairs, such as "mashr needs a random sample of them".
    """
    paths = [Path(os.path.abspath(results.folder)) for results in folders]
    resolved = [path.resolve() for path in paths]
    for results, path in zip(folders, resolved, strict=True):
        if resolved.count(path) > 1:
            raise InputError("this folder is named twice.", "Name it once.", path=results.folder)
        if (threshold := results.settings["p_threshold"]) < 1:
            raise InputError(
                f"this scan kept only pairs with p up to {threshold:g}, and {need}.",
                "Run `acmescan scan` without --p-threshold.",
                path=results.folder,
            )
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    return [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]


def matched_genes(folders: Sequence[Results]) -> tuple[list[str], list[NDArray[np.intp]]]:
    """Match the genes of some scans.

    Returns:
        The IDs of all their genes, each as the first folder that has it spells it. Then, for each
        folder, the index among those IDs of each row of its genes.parquet.
    """
    gene_ids: list[str] = []
    indices = []
    for results in folders:
        ids = results.genes["gene_id"].to_pylist()
        spelling = match_genes(ids, gene_ids)
        gene_ids += [name for name in ids if name not in spelling]
        place = {name: index for index, name in enumerate(gene_ids)}
        indices.append(np.array([place[spelling.get(name, name)] for name in ids], np.intp))
    return gene_ids, indices


def seeded_hashes(names: Sequence[str], kind: str, seed: int) -> NDArray[np.uint64]:
    """Hash names with a seed. `kind` keeps a gene apart from an allele of the same name."""
    return hashes([f"{seed} {kind} {name}" for name in names])


def sites(variants: pa.Table, seed: int = 0) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
    """The site and the side of each row of a table with `parts.LABELS`."""
    chrom = _column_hashes(variants["chrom"], "chr", seed)
    place = mix(arrow.to_numpy(variants["pos"]).astype(np.uint64) + chrom)
    ref, alt = (_column_hashes(variants[name], "allele", seed) for name in ("ref", "alt"))
    alleles = ref + alt
    if len(by_id := np.flatnonzero(needs_id(variants))):
        ids = variants["variant_id"].take(arrow.from_numpy(by_id))
        alleles[by_id] = _column_hashes(ids, "allele", seed)
    return mix(place + alleles), (ref < alt).astype(np.intp)


def _column_hashes(column: pa.ChunkedArray, kind: str, seed: int) -> NDArray[np.uint64]:
    """Hash a column of text, whatever its case or its spelling of chromosomes."""
    coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    spell = chrom_key if kind == "chr" else str.upper
    names = [spell(name or "") for name in coded.dictionary.to_pylist()]
    return seeded_hashes(names, kind, seed)[arrow.to_numpy(coded.indices)]


def needs_id(variants: pa.Table) -> NDArray[np.bool_]:
    """(variants,): whether position and alleles leave open which variant it is."""
    return is_symbolic(variants) | arrow.to_numpy(variants["alt"].is_null())


class LinedUp(NamedTuple):
    """Variants that are matched across folders. A site gives one variant, or rarely two.

    Attributes:
        site: (variants,) the index of each variant's site, in ascending order.
        side: (variants,) which way round the variant has its alleles.
        sign: (variants, folders) 1 where a folder has the alleles that way round, -1 where it has
            them swapped, and 0 where it lacks the variant or has it twice.
        repeated: How many times a folder has a variant twice.
    """

    site: NDArray[np.intp]
    side: NDArray[np.intp]
    sign: NDArray[np.int8]
    repeated: int


def line_up(seen: NDArray[np.int16], wanted: NDArray[np.intp] | int = EITHER_SIDE) -> LinedUp:
    """Decide which records of the folders are the same variant, and which way round each is.

    A folder with both A/AT and AT/A shows that these are two variants, and not one swapped. Any
    other variant has its alleles the way round of the first folder that has it.

    Args:
        seen: (2, sites, folders) how often each folder has each site on each side.
        wanted: For each site, the side to give if it turns out to be two variants, or EITHER_SIDE.
    """
    distinct = np.minimum(*seen).any(axis=1)
    first = np.argmax(np.maximum(*seen) > 0, axis=1)
    sides = np.where(distinct, wanted, seen[1, np.arange(len(first)), first] > 0)[:, None]
    site, side = np.nonzero((sides == [0, 1]) | (sides == EITHER_SIDE))
    same, swapped = seen[side, site], seen[1 - side, site]
    swapped[distinct[site]] = 0
    times = same + swapped
    sign = ((same - swapped) * (times == 1)).astype(np.int8)
    return LinedUp(site, side, sign, int(np.count_nonzero(times > 1)))
