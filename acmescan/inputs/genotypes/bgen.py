"""Reads BGEN 1.1 to 1.3, through the optional package bgen.

BGEN does not say which allele is the reference. The first is taken for REF, so the dosages count
the other alleles.
"""

import logging
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.arrow import from_strings
from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.descriptions import describe
from acmescan.inputs.genotypes.common.listed import ListedReader
from acmescan.inputs.genotypes.common.reader import ReaderOptions, check_samples, read_samples
from acmescan.inputs.genotypes.common.sites import Piece, Sites
from acmescan.inputs.genotypes.common.values import (
    RESCALE,
    RESTORE,
    CellError,
    Numbers,
    check_dosages,
    expected_counts,
    renumbering_errors,
)
from acmescan.inputs.genotypes.files import Fileset
from acmescan.inputs.tables.strings import null_where

# What the package bgen may raise on a damaged file.
_FAILURES = (ValueError, IndexError, RuntimeError, OverflowError, MemoryError, OSError)
_PIECE = 1 << 15  # variants listed in one step
# By ploidy, the factor that puts a dosage on the scale of 0 to 2.
_TO_DIPLOID = np.array([np.nan, 2, 1], np.float32)
# The warning filters belong to the whole process, so only one thread at a time may change them.
_QUIET = threading.Lock()


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """Keep the package bgen from changing the calling program's logging.

    It logs to the root logger, to which Python would add a handler that prints if it had none.
    """
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


def open_all(filesets: Sequence[Fileset], options: ReaderOptions) -> list["BgenFileReader"]:
    """Open a reader for each BGEN file."""
    return [BgenFileReader(fileset, options) for fileset in filesets]


class BgenFileReader(ListedReader):
    """One BGEN file. Its variants are listed at opening, so it needs no index."""

    description = "BGEN, dosages of the second allele"
    has_dosages = True

    def __init__(self, fileset: Fileset, options: ReaderOptions) -> None:
        path = fileset.data
        try:
            from bgen import BgenReader
        except ImportError:
            raise InputError(
                "reading BGEN needs the optional package bgen.",
                'Install it with `pip install ".[bgen]"` in a clone of acmescan.',
                path=path,
            ) from None
        self._reader_type = BgenReader
        try:
            with _root_logger_kept(), BgenReader(str(path), delay_parsing=True) as reader:
                samples = self._name_samples(reader, fileset, options)
                sites = options.variant_lists.get(path) or _list_variants(reader)
        except InputError:
            raise
        except _FAILURES as error:
            cause = f"the file is cut short, corrupt or not BGEN ({error})."
            raise InputError(cause, RESTORE, path=path) from None
        options.variant_lists[path] = sites
        self._offsets = np.asarray(sites.offsets)
        if len(self._offsets) and self._offsets[-1] > path.stat().st_size:
            raise InputError("the file is cut short in its last variant.", RESTORE, path=path)
        super().__init__(path, samples, sites, options)
        if options.field in ("GT", "HDS"):
            options.ignore_field("BGEN")

    @staticmethod
    def _name_samples(reader: Any, fileset: Fileset, options: ReaderOptions) -> list[str]:
        """The sample IDs, from the .sample file if there is one, and else from the BGEN file.

        A .sample file may rename the samples. One that has the file's own IDs in another order is
        mistaken, so the file's order is kept.
        """
        inside = reader.samples if reader.header.has_sample_ids else []
        if fileset.samples is None:
            if not inside:
                raise InputError(
                    "the file does not name its samples.",
                    f"Put {fileset.data.stem}.sample beside it.",
                    path=fileset.data,
                )
            return check_samples(inside, fileset.data)
        beside = read_samples(fileset.samples, options.remarks)
        if len(beside) != reader.header.nsamples:
            raise InputError(
                f"it lists {len(beside):,} samples, but {fileset.data.name} has "
                f"{reader.header.nsamples:,}.",
                "Use the .sample file that was written with the genotypes.",
                path=fileset.samples,
            )
        return inside if set(inside) == set(beside) else beside

    def _open(self) -> tuple[Any, ...]:
        """Open the file, and return its reader with a function that makes the variant at an offset.

        Indexing the reader would trust a .bgi file, or else list all variants again in each thread.
        The recipe by which a variant is pickled gives a way to make one directly.
        """
        with _root_logger_kept():
            reader = self._reader_type(str(self.path), delay_parsing=True)
        with _QUIET, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            make, (stream, _, *details) = next(reader).__reduce__()
        return reader, lambda offset: make(stream, offset, *details)

    @_root_logger_kept()
    def _decode(self, handle: Any, rows: NDArray, alts: NDArray, samples: NDArray) -> NDArray:
        values = np.empty((alts.sum(), len(samples)), np.float32)
        first = np.cumsum(alts) - alts
        for i, row in enumerate(rows.tolist()):
            try:
                dosages = _dosages(handle[1](self._offsets[row]), int(alts[i]), samples)
            except _FAILURES as error:
                raise CellError([i], f"the record is corrupt ({error}).", RESTORE) from None
            except CellError as error:
                error.row = i
                raise
            values[first[i] : first[i] + alts[i]] = dosages
        with renumbering_errors(np.repeat(np.arange(len(rows)), alts)):
            return check_dosages(values)


def _list_variants(reader: Any) -> Sites:
    """Read through the file once, for its records and the offset of each."""
    offsets: list[NDArray[np.int64]] = [np.empty(0, np.int64)]
    sites = Sites.collect(_pieces(reader, offsets))
    sites.offsets = np.concatenate(offsets)
    return sites


def _pieces(reader: Any, offsets: list[NDArray[np.int64]]) -> Iterator[Piece]:
    """Yield the records. `offsets` gains where each starts, and at last where the last one ends."""
    records = (
        (v.fileoffset, v.next_variant_offset, v.chrom, v.pos, v.rsid, v.varid, v.alleles)
        for v in islice(reader, reader.header.nvariants)
    )
    ends = ()
    while some := list(islice(records, _PIECE)):
        starts, ends, chrom, pos, rsids, varids, alleles = zip(*some, strict=True)
        offsets.append(np.array(starts, np.int64))
        names = (
            [
                varid if rsid in ("", ".") else rsid
                for rsid, varid in zip(rsids, varids, strict=True)
            ],
            [each[0] for each in alleles],
            [",".join(each[1:]) for each in alleles],
        )
        strings = [null_where(from_strings(column), "", ".") for column in names]
        # UK Biobank writes 01 for chromosome 1.
        contigs = from_strings([name.lstrip("0") for name in chrom])
        yield Piece(contigs, np.array(pos), describe(strings))
    offsets.append(np.array(ends[-1:], np.int64))


def _dosages(variant: Any, alts: int, samples: NDArray[np.intp]) -> NDArray[np.float32]:
    """One variant's (alts, samples) dosages on the scale of 0 to 2, with NaN where missing."""
    ploidy = variant.ploidy[samples]
    if ploidy.max() > 2:
        raise CellError([0, int(ploidy.argmax())], "the call is more than diploid.", RESCALE)
    if alts == 1:
        values = variant.alt_dosage[None, samples]
    elif variant.is_phased:
        # Each haplotype has a probability for each allele. A haploid sample's second is NaN.
        p = variant.probabilities[samples].reshape(len(samples), -1, alts + 1)
        values = (p[:, 0, 1:] + np.nan_to_num(p[:, 1:2, 1:]).sum(axis=1)).T
    else:
        counts = np.where(ploidy == 2, (alts + 1) * (alts + 2) // 2, alts + 1)
        numbers = Numbers(variant.probabilities[None, samples], counts[None])
        values = expected_counts(numbers, alts)[0].T
        # `expected_counts` has doubled the haploid samples already.
        return np.where((values < 0) | (ploidy == 0), np.nan, values)
    return values if ploidy.min() == 2 else values * _TO_DIPLOID[ploidy]
