"""Streams a GWAS's summary statistics, and gives the one signal of each window that has any.

Memory does not grow with the file. A row's statistics go straight to the place of the known variant
that it matches. Of the rows that match none, only the strong ones are kept, since they show whether
the scan lacks the variant that causes a signal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.coloc.columns import GwasColumns, deviates
from acmescan.analyses.coloc.matching import Codes, Matcher, places_of
from acmescan.analyses.coloc.posterior import Signal, approximate_log_factors, log_sum
from acmescan.analyses.coloc.windows import GeneWindow, SetWindows
from acmescan.analyses.settings import ColocSettings
from acmescan.errors import InputError
from acmescan.inputs.tables.table import Rows, Table
from acmescan.model.significance.pvalues import neg_log10_of_deviate
from acmescan.remarks import Remarks

# A variant with a smaller |z| has under a thousandth of the Bayes factor of a significant one.
_LEAST_Z_KEPT = 4.0
_UNMATCHED = np.dtype([("place", np.int64), ("z", np.float32), ("se", np.float32)])
_AT_A_TIME = 1 << 14


class GwasEffect(NamedTuple):
    """What the GWAS says of the allele that was matched to one variant's ALT. NaN is unknown."""

    z: float = np.nan
    effect: float = np.nan
    se: float = np.nan
    frequency: float = np.nan


class SummaryStatistics:
    """A GWAS's statistics at the known variants, each for the allele that matches ALT.

    Attributes:
        matcher: Knows how the file's rows matched.
        z: (known variants,) each one's z, or NaN if the GWAS lacks it.
        ratios: Whether the effects are logarithms of odds ratios or hazard ratios.
    """

    def __init__(
        self, table: Table, sets: SetWindows, options: ColocSettings, remarks: Remarks
    ) -> None:
        self._columns = columns = GwasColumns(table)
        remarks.decide(columns.in_words())
        if options.prior_sd and not columns.found.keys() & {"effect", "ratio"}:
            cause = "--prior-sd needs effect sizes, and the file has only z."
            raise InputError(cause, "Leave out --prior-sd.", path=table.path)
        self._sets, self._prior_sd, self.ratios = sets, options.prior_sd, columns.ratios
        self._least_z = float(deviates(np.abs(np.log10(options.gwas_p))))
        self.matcher = matcher = Matcher(sets.known, sets.spans)
        self.z = np.full(len(sets.known.keys), np.nan)
        self._effects = np.zeros((3, len(self.z)), np.float32)  # The other fields of `GwasEffect`.
        self._contradicted = np.zeros(len(self.z), bool)

        unmatched = np.concatenate([self._add(rows) for rows in table.blocks()])
        self._unmatched = unmatched[np.argsort(unmatched["place"])]
        self._unmatched_places = self._unmatched["place"].copy()  # Searching needs them adjacent.
        self.z[self._contradicted] = np.nan
        used = int(np.count_nonzero(~np.isnan(self.z)))
        matcher.dropped["repeated"] = matcher.rows - matcher.dropped.total() - used
        matcher.conclude(table.path, remarks)
        if self._contradicted.sum() > used:
            raise InputError(
                "most variants have several rows with different statistics.",
                "Give a file with one trait and one test.",
                path=table.path,
            )
        if columns.zero_pvalues:
            remarks.warn(
                "gwas_pvalues_of_zero",
                f"Rows with a p-value of 0 and no standard error: {columns.zero_pvalues:,}. They "
                "are taken to have p = 5e-324, so the posteriors in their windows are unreliable.",
            )

    def signals(self, window: GeneWindow) -> list[Signal]:
        """The window's one signal, or none if no variant passes --gwas-p."""
        span = self._sets.known.between(window.first, window.last)
        variants = span.start + np.flatnonzero(~np.isnan(self.z[span]))
        others = self._unmatched[self._unmatched_in(window)]
        z = np.append(self.z[variants], others["z"])
        if not (np.abs(z) >= self._least_z).any():
            return []
        se = np.append(self._effects[1, variants], others["se"])
        factors = approximate_log_factors(z, se, self._prior_sd)
        return [Signal(variants, factors[: len(variants)], log_sum(factors))]

    def effect(self, variant: int) -> GwasEffect:
        """The statistics of one known variant."""
        return GwasEffect(float(self.z[variant]), *self._effects[:, variant].tolist())

    def loci(self, windows: list[GeneWindow]) -> Iterator[tuple[Codes, NDArray[np.float64]]]:
        """For plots, the places and -log10 p of the variants kept in some windows, in pieces."""
        known, others = np.zeros(len(self.z), bool), np.zeros(len(self._unmatched), bool)
        for window in windows:
            known[self._sets.known.between(window.first, window.last)] = True
            others[self._unmatched_in(window)] = True
        known &= ~np.isnan(self.z)
        for start in range(0, len(known), _AT_A_TIME):
            rows = start + np.flatnonzero(known[start : start + _AT_A_TIME])
            yield places_of(self._sets.known.keys[rows]), neg_log10_of_deviate(self.z[rows])
        for start in range(0, len(others), _AT_A_TIME):
            rows = start + np.flatnonzero(others[start : start + _AT_A_TIME])
            yield self._unmatched_places[rows], neg_log10_of_deviate(self._unmatched["z"][rows])

    def _unmatched_in(self, window: GeneWindow) -> slice:
        return slice(*np.searchsorted(self._unmatched_places, [window.first, window.last + 1]))

    def _add(self, rows: Rows) -> NDArray:
        """Take in a block of rows, and return the strong ones that match no known variant."""
        columns, matcher = self._columns, self.matcher
        matcher.rows += len(rows)
        rows = rows.select(matcher.keep(columns.additive(rows), "not_the_additive_test"))
        places = columns.places(rows, self._sets)
        elsewhere = "id_not_in_the_windows" if "ID" in columns.found else "outside_windows"
        kept = matcher.keep(matcher.in_windows(places), elsewhere)
        if not len(kept):
            return np.empty(0, _UNMATCHED)
        rows, places = rows.select(kept), places[kept]
        statistics = columns.statistics(rows)
        usable = np.isfinite(statistics.z) & (np.isfinite(statistics.se) | (not self._prior_sd))
        kept = matcher.keep(usable, "no_statistic")
        rows, places = rows.select(kept), places[kept]
        z, effect, se = (each[kept] for each in statistics)
        match = matcher.match(places, *columns.alleles(rows))

        found = np.flatnonzero(match.variant >= 0)
        at, sign = match.variant[found], np.where(match.swapped[found], -1, 1)
        earlier = self.z[at]
        self.z[at] = own = sign * z[found]
        # A row that merely repeats another does no harm. Two that differ cannot both be right.
        self._contradicted[at[(self.z[at] != own) | (~np.isnan(earlier) & (earlier != own))]] = True
        frequency = 0.5 + sign * (columns.frequencies(rows.select(found)) - 0.5)
        self._effects[:, at] = sign * effect[found], se[found], frequency

        strong = (match.variant < 0) & (np.abs(z) >= _LEAST_Z_KEPT)
        return np.rec.fromarrays([places[strong], z[strong], se[strong]], _UNMATCHED)
