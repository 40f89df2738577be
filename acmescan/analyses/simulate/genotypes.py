"""Draws simulated genotypes with LD, as calls or imputed dosages, and writes their files.

Variants come in LD blocks. Within a block the 2n haplotypes stand on a circle, and a variant's
carriers are an arc of it. The arc's length fixes the allele count exactly, and arcs that overlap
are in LD. Between blocks some haplotypes trade places, so LD fades with distance. Siblings inherit
their haplotypes from two parents on the circle, who are not in the study.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pgenlib
from numpy.typing import NDArray

from acmescan.bgzf import VcfWriter

MIN_MAF = 0.01
DOSAGE_UNIT = 1000  # Dosages are held as whole thousandths.

_BLOCK_VARIANTS = 60  # on average
_CLADES_PER_BLOCK = 16  # A clade is an arc that several of a block's variants lie close to.
_EXACT_CLADE = 0.5  # the share of variants that mark a clade exactly, and so may repeat another
_RECOMBINING = 0.3  # the share of haplotypes that trade places between blocks
_CROSSOVER = 0.001  # the chance of a crossover between two blocks, in one meiosis
_ALT_MAJOR = 0.3  # the chance that REF is the minor allele at a MAF of 0.5; less at lower MAF
_BATCH_CELLS = 1 << 19

# How widely a variant's dosages stray from its calls, from directly typed to poorly imputed.
_BLURS = np.array([1e-9, 0.003, 0.006, 0.012, 0.025, 0.05, 0.12, 0.3])
_LOG_ODDS = np.arange(-4, 5)  # the ALT frequencies for which `_dosage_table` has entries
_QUANTILES = 1024


@dataclass(frozen=True)
class VariantRun:
    """A run of neighbouring variants. Every array has shape (variants,)."""

    positions: NDArray[np.int64]
    block: NDArray[np.int64]  # the number of the LD block
    arc_start: NDArray[np.int64]  # where on the circle the ALT carriers start
    alt_count: NDArray[np.int64]  # how many haplotypes carry ALT, which is the arc's length


class Population:
    """The haplotypes of `samples` people in families of `siblings`, at one place in the genome.

    `calls` moves that place onwards, so runs of variants must be given to it in genome order.
    """

    def __init__(self, samples: int, rng: np.random.Generator, siblings: int = 1) -> None:
        self.samples, self._siblings = samples, siblings
        self._founders = samples if siblings == 1 else 2 * math.ceil(samples / siblings)
        self.haplotypes = 2 * self._founders
        self._rng = rng
        self._places = rng.permutation(self.haplotypes).astype(np.min_scalar_type(self.haplotypes))
        self._inherited = np.arange(2 * samples)  # the samples' first haplotypes, then their second

    def start_chromosome(self) -> None:
        """Draw anew which haplotype each sibling has from each parent."""
        if self._siblings > 1:
            # The four haplotypes of a family's parents are numbered consecutively.
            first = 4 * (np.arange(self.samples) // self._siblings)
            either = self._rng.integers(2, size=2 * self.samples)
            self._inherited = np.concatenate([first, first + 2]) + either

    def variants(self, count: int, after: int, spacing: float) -> VariantRun:
        """Draw `count` variants beyond position `after`, `spacing` bases apart on average."""
        rng, size = self._rng, self.haplotypes
        positions = after + np.cumsum(rng.geometric(1 / spacing, count))
        block = np.cumsum(rng.binomial(1, 1 / _BLOCK_VARIANTS, count))

        clades = (block[-1] + 1) * _CLADES_PER_BLOCK
        maf = MIN_MAF * (0.5 / MIN_MAF) ** rng.random(clades)  # the neutral spectrum, 1 / MAF
        clade = block * _CLADES_PER_BLOCK + rng.integers(_CLADES_PER_BLOCK, size=count)
        length = maf[clade] * size
        shifts = rng.normal(0, 0.2, (2, count)) * length * (rng.random(count) > _EXACT_CLADE)
        start = (rng.integers(size, size=clades)[clade] + np.rint(shifts[0])).astype(np.int64)
        minor = np.clip(np.rint(length + shifts[1]), np.ceil(MIN_MAF * size), self._founders)
        minor = minor.astype(np.int64)

        alt_major = rng.random(count) < _ALT_MAJOR * np.sqrt(minor / self._founders)
        arc_start = (start + minor * alt_major) % size
        return VariantRun(positions, block, arc_start, np.where(alt_major, size - minor, minor))

    def calls(self, variants: VariantRun) -> Iterator[tuple[slice, NDArray[np.int8]]]:
        """Yield the run in small batches: a slice of variants, and their (rows, samples) calls."""
        # An arc that passes the circle's end is the complement of one that does not.
        past = variants.arc_start + variants.alt_count - self.haplotypes
        wraps = past > 0
        start = np.where(wraps, past, variants.arc_start)
        length = np.where(wraps, self.haplotypes - variants.alt_count, variants.alt_count)
        start, length = (part.astype(self._places.dtype)[:, None] for part in (start, length))

        most = max(1, _BATCH_CELLS // self.samples)
        edges = np.flatnonzero(np.diff(variants.block, prepend=-1, append=-1)).tolist()
        for first, last in pairwise(edges):
            moving = np.flatnonzero(self._rng.random(self.haplotypes) < _RECOMBINING)
            self._places[moving] = self._rng.permutation(self._places[moving])
            if self._siblings > 1:
                self._inherited ^= self._rng.random(2 * self.samples) < _CROSSOVER
            places = self._places[self._inherited]
            for at in range(first, last, most):
                rows = slice(at, min(at + most, last))
                # Unsigned subtraction sends places before the arc beyond any arc's length.
                carries = (places - start[rows] < length[rows]) ^ wraps[rows, None]
                alleles = carries.view(np.int8)
                yield rows, alleles[:, : self.samples] + alleles[:, self.samples :]


def impute(calls: NDArray[np.int8], rng: np.random.Generator) -> NDArray[np.int16]:
    """Blur calls (variants, samples) into dosages, in thousandths, that round to the calls."""
    alt = calls.sum(axis=1).clip(1, 2 * calls.shape[1] - 1)  # Siblings can all miss an allele.
    log_odds = np.log(alt / (2 * calls.shape[1] - alt))
    frequency = np.abs(log_odds[:, None] - _LOG_ODDS).argmin(axis=1)
    kind = rng.integers(len(_BLURS), size=len(calls)) * len(_LOG_ODDS) + frequency
    # Each genotype picks a random quantile from its row of the flattened table.
    cell = calls + (3 * kind).astype(np.int32)[:, None]
    cell *= _QUANTILES
    cell += rng.integers(_QUANTILES, size=calls.shape, dtype=np.int16)
    return _dosage_table().take(cell)


@cache
def _dosage_table() -> NDArray[np.int16]:
    """Equally likely dosages for each case, as (blurs, frequencies, calls, quantiles).

    Imputation is surest of the common homozygote, and the more so the rarer the other allele is.
    """
    doubt = np.minimum(1, np.exp(_LOG_ODDS[:, None] * np.array([1, 0, -1])))
    width = _BLURS[:, None, None, None] * doubt[:, :, None]
    error = 0.499 * np.exp(-(np.arange(_QUANTILES) + 0.5) / _QUANTILES / width)
    direction = np.ones((3, _QUANTILES))
    direction[1, ::2] = direction[2] = -1
    return np.rint((np.arange(3)[:, None] + direction * error) * DOSAGE_UNIT).astype(np.int16)


class GenotypeWriter:
    """Writes genotypes.pgen, .pvar and .psam, and optionally genotypes.vcf.gz, a batch at a time.

    Args:
        stack: Closes the files.
        folder: Where the files go.
        ids: The donors' IDs.
        chromosomes: The chromosomes' names, for the VCF's header.
        variants: The number of variants to come, which a .pgen states at its start.
        dosages: Whether the values are dosages, as opposed to hard calls.
        vcf: Whether to write the VCF too.
    """

    def __init__(
        self,
        stack: ExitStack,
        folder: Path,
        ids: list[str],
        chromosomes: list[str],
        variants: int,
        *,
        dosages: bool,
        vcf: bool,
    ) -> None:
        self._dosages = dosages
        psam = "#IID\tSEX\n" + "".join(f"{name}\tNA\n" for name in ids)
        (folder / "genotypes.psam").write_text(psam)
        self._pvar = stack.enter_context((folder / "genotypes.pvar").open("w"))
        self._pvar.write("#CHROM\tPOS\tID\tREF\tALT\n")
        self._pgen = pgenlib.PgenWriter(
            bytes(folder / "genotypes.pgen"),
            len(ids),
            variant_ct=variants,
            nonref_flags=False,
            dosage_present=dosages,
        )
        # pgenlib refuses to close an unfinished file, which would hide the reason it is unfinished.
        stack.push(lambda failure, *_: None if failure else self._pgen.close())
        self._vcf = stack.enter_context(VcfWriter(folder / "genotypes.vcf.gz")) if vcf else None
        if self._vcf:
            header = ["##fileformat=VCFv4.2", "##source=acmescan simulate"]
            header += [f"##contig=<ID={chrom}>" for chrom in chromosomes]
            header += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">']
            if dosages:
                header += ['##FORMAT=<ID=DS,Number=A,Type=Float,Description="ALT dosage">']
            header += ["\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids])]
            self._vcf.write("\n".join([*header, ""]).encode())

    def write(self, chrom: str, positions: NDArray, sites: list[str], values: NDArray) -> None:
        """Append some variants of one chromosome.

        Args:
            chrom: The chromosome.
            positions: (variants,) their positions.
            sites: Each variant's CHROM, POS, ID, REF and ALT, joined by tabs.
            values: (variants, samples) calls, or dosages in thousandths.
        """
        self._pvar.write("\n".join(sites) + "\n")
        if self._dosages:
            self._pgen.append_dosages_batch(values / np.float32(DOSAGE_UNIT))
        else:
            self._pgen.append_biallelic_batch(values)
        if self._vcf:
            middle = b"\t.\tPASS\t.\t" + (b"GT:DS" if self._dosages else b"GT")
            cells = _vcf_cells(self._dosages).take(values)
            lines = [
                b"".join((site.encode(), middle, row.tobytes(), b"\n"))
                for site, row in zip(sites, cells, strict=True)
            ]
            self._vcf.write_records(chrom, positions, lines)


@cache
def _vcf_cells(dosages: bool) -> NDArray[np.bytes_]:
    """The VCF text of each call or dosage. All have one width, so a row is a plain look-up."""
    calls = [b"\t0/0", b"\t0/1", b"\t1/1"]
    if not dosages:
        return np.array(calls)
    values = (np.arange(2 * DOSAGE_UNIT + 1) / DOSAGE_UNIT).tolist()
    return np.array([b"%s:%.3f" % (calls[round(value)], value) for value in values])
