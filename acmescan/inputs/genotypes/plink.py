"""Reads PLINK 2 (.pgen) and PLINK 1 (.bed) genotypes, through pgenlib.

The variants come from common/pvar.py and the samples from common/reader.py. The byte offsets and
bit masks here follow the PGEN specification.
"""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pgenlib import PgenReader

from acmescan.errors import InputError
from acmescan.genome import HUMAN_CODES, Region, chrom_key
from acmescan.inputs.genotypes.common.chromosomes import has_human_codes
from acmescan.inputs.genotypes.common.listed import ListedReader
from acmescan.inputs.genotypes.common.pvar import read_sites
from acmescan.inputs.genotypes.common.reader import ReaderOptions, read_samples
from acmescan.inputs.genotypes.common.sites import Sites
from acmescan.inputs.genotypes.common.values import RESTORE, take_samples
from acmescan.inputs.genotypes.files import Fileset
from acmescan.remarks import Remarks

# The third byte of a file is its storage mode, and this mode is PLINK 1's.
_BED = 0x01
_HEADER_BLOCK = 1 << 16  # a .pgen's header describes its records in blocks of this many


def open_all(filesets: Sequence[Fileset], options: ReaderOptions) -> list["PlinkReader"]:
    """Open a reader for each fileset."""
    paths = [fileset.variants or fileset.data for fileset in filesets]
    for path in paths:
        if path not in options.variant_lists:
            options.variant_lists[path] = read_sites(path, options.remarks, options.quality)
    tables = [options.variant_lists[path] for path in paths]
    # The species shows only in all the files together, since each may hold one chromosome.
    _name_chromosomes(tables, options.remarks)
    return [PlinkReader(*pair, options) for pair in zip(filesets, tables, strict=True)]


def _name_chromosomes(tables: Sequence[Sites], remarks: Remarks) -> None:
    """Rename PLINK's chromosomes 23 to 26 as X, Y, X and MT, if the species may be human."""

    def has_variants(region: Region) -> bool:
        code, start, end = region
        found = (s.pos[s.contig == s.contigs.index(code)] for s in tables if code in s.contigs)
        return any(((start <= pos) & (pos <= end)).any() for pos in found)

    names = {name for sites in tables for name in sites.contigs}
    codes = sorted((HUMAN_CODES | {"25": "X"}).items())
    used = {code: name for code, name in codes if code in names}
    if used and has_human_codes(set(map(chrom_key, names)), has_variants):
        pairs = ", ".join(f"{code} is {name}" for code, name in used.items())
        remarks.decide(f"PLINK's chromosome codes: {pairs}.")
        for sites in tables:
            sites.contigs = [used.get(name, name) for name in sites.contigs]


def _has_dosages(path: Path, mode: int) -> bool:
    """Whether any record of a .pgen file has dosages, going by the record types in its header.

    A file without dosages is read as hard calls, which are smaller and quicker to fit.
    """
    # In these modes all records have one type, so the mode itself tells.
    if mode < 0x10:
        return mode in (0x03, 0x04)
    # From mode 0x20 on, the header is in a file of its own.
    with open(f"{path}.pgi" if mode >= 0x20 else path, "rb") as file:
        head = file.read(12)
        variants, layout = int.from_bytes(head[3:7], "little"), head[11]
        if not 4 <= layout & 15 <= 7:  # types of four bits or fewer have no room for the flags
            return False
        # Skip the offsets of the blocks. Each block then starts with its records' types.
        file.seek(8 * math.ceil(variants / _HEADER_BLOCK), os.SEEK_CUR)
        for start in range(0, variants, _HEADER_BLOCK):
            count = min(_HEADER_BLOCK, variants - start)
            if (np.frombuffer(file.read(count), np.uint8) & 0x60).any():
                return True
            lengths_and_alleles = count * ((layout & 3) + 1 + (layout >> 4 & 3))
            provisional_ref_bits = math.ceil(count / 8) if layout >> 6 == 3 else 0
            file.seek(lengths_and_alleles + provisional_ref_bits, os.SEEK_CUR)
    return False


class PlinkReader(ListedReader):
    """The reader of one .pgen or .bed file."""

    def __init__(self, fileset: Fileset, sites: Sites, options: ReaderOptions) -> None:
        samples = read_samples(fileset.samples or fileset.data, options.remarks)
        super().__init__(fileset.data, samples, sites, options)
        if options.field in ("GP", "HDS"):
            raise InputError(
                "PLINK files hold no genotype probabilities, and HDS is read from VCF only.",
                "Leave out --genotype-field, or choose GT or DS.",
                path=self.path,
            )
        mode = self._check_header(fileset)
        self._dosages = False
        # Decode the last record now, to find a file that was cut short before the scan starts.
        if len(sites.pos):
            last = np.array([len(sites.pos) - 1], np.uint32)
            self._decode(self._open(), last, np.ones(1, np.intp), np.zeros(1, np.intp))
            self._dosages = options.field != "GT" and _has_dosages(self.path, mode)
        self.has_dosages = bool(self._dosages)
        kind = "dosages" if self._dosages else "hard calls"
        self.description = f"PLINK {1 if mode == _BED else 2}, {kind}"

    def _check_header(self, fileset: Fileset) -> int:
        """Make sure that the three files belong together, and return the storage mode."""
        with self.path.open("rb") as file:
            head = file.read(11)
        if len(head) < 3 or head[:2] != b"\x6c\x1b" or head[2] == 0:
            raise InputError(
                "this is not a PLINK genotype file, or one in the old sample-major layout.",
                "Write it anew with plink2 --make-pgen.",
                path=self.path,
            )
        variants, samples = len(self._sites.pos), len(self.samples)
        if head[2] == _BED:
            size, expected = self.path.stat().st_size, 3 + variants * math.ceil(samples / 4)
            fits, holds = size == expected, f"{size:,} bytes, not {expected:,}"
        else:
            stored = [int.from_bytes(head[at : at + 4], "little") for at in (3, 7)]
            fits = head[2] >= 0x20 or stored == [variants, samples]
            holds = f"{stored[0]:,} variants and {stored[1]:,} samples"
        if not fits:
            raise InputError(
                f"it has {holds}, while {fileset.variants} lists {variants:,} variants and "
                f"{fileset.samples} {samples:,} samples.",
                "One of the three is cut short, edited or from another set. Restore it; "
                "use plink2 to remove variants or samples.",
                path=self.path,
            )
        return head[2]

    def _open(self) -> PgenReader:
        try:
            return PgenReader(
                os.fsencode(self.path),
                raw_sample_ct=len(self.samples),
                variant_ct=len(self._sites.pos),
                allele_idx_offsets=self._sites.allele_offsets,
            )
        except RuntimeError as error:
            said = error.args[0]
            said = said.decode(errors="replace") if isinstance(said, bytes) else said
            cause = f"the file is cut short or corrupt ({said.strip()})"
            raise InputError(cause, RESTORE, path=self.path) from None

    def _decode(
        self,
        handle: PgenReader,
        rows: NDArray[np.uint32],
        alts: NDArray[np.intp],
        samples: NDArray,
    ) -> NDArray:
        # pgenlib reads each sample once, so repeated samples are copied at the end.
        distinct = np.diff(samples, prepend=-1) > 0
        subset = samples[distinct].astype(np.uint32)
        handle.change_sample_subset(subset)
        read = handle.read_dosages_list if self._dosages else handle.read_list
        values = np.empty((alts.sum(), len(subset)), np.float32 if self._dosages else np.int8)
        try:
            if len(values) == len(rows):
                read(rows, values)
            else:
                # pgenlib counts one ALT allele at a time: every record's first, then the second of
                # those that have one, and so on.
                first = np.cumsum(alts) - alts
                for alt in range(alts.max()):
                    having = np.flatnonzero(alts > alt)
                    counts = np.empty_like(values[: len(having)])
                    read(rows[having], counts, alt + 1)
                    values[first[having] + alt] = counts
        except RuntimeError:
            ends = dict.fromkeys(self._sites.label(row) for row in (rows[0], rows[-1]))
            raise InputError(
                "the file is cut short or corrupt.",
                RESTORE,
                path=self.path,
                place="variant " + " to ".join(ends),
            ) from None
        return take_samples(values, np.cumsum(distinct) - 1)
