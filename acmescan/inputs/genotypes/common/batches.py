"""From a file's records to a batch of variants."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings, to_numpy
from acmescan.inputs.genotypes.common.strings import offsets
from acmescan.inputs.genotypes.protocol import Batch


def alt_counts(alt: pa.Array) -> NDArray[np.intp]:
    """How many variants each site gives: one for each allele of its ALT list, and at least one."""
    text = np.frombuffer(alt.buffers()[2] or b"", np.uint8)
    edges = offsets(alt)
    commas = np.flatnonzero(text[edges[0] : edges[-1]] == ord(",")) + edges[0]
    if not len(commas):
        return np.ones(len(alt), np.intp)
    return np.bincount(np.searchsorted(edges, commas, "right") - 1, minlength=len(alt)) + 1


def make_batch(
    chrom: str, pos: NDArray[np.int32], names: Sequence[pa.Array], values: NDArray
) -> Batch:
    """Give each ALT its own row and each row an ID.

    `pos` and `names` (ID, REF, comma-separated ALT; null for none) have an entry for each site,
    `values` a row for each ALT.
    """
    ids, ref, alt = names
    sites = len(pos)
    dot, underscore = from_strings([".", "_"])
    if len(values) > sites:
        site = np.repeat(np.arange(sites), alt_counts(alt))
        pos, ids, ref = pos[site], ids.take(from_numpy(site)), ref.take(from_numpy(site))
        alt = pc.split_pattern(pc.coalesce(alt, dot), ",").flatten()
        alt = alt.take(from_numpy(np.arange(len(alt)), to_numpy(pc.not_equal(alt, dot))))
    if ids.null_count:
        words = [from_strings([chrom])[0], from_numpy(pos).cast(pa.string()), ref, alt, underscore]
        made = pc.binary_join_element_wise(*words, null_handling="replace", null_replacement=".")
        ids = pc.coalesce(ids, made)
    return Batch(chrom, pos, ids, ref, alt, values, sites)
