"""Reads the signals of a study that is fine-mapped already, from its table of log Bayes factors.

The table is the eQTL Catalogue's, or the bayes_factors.parquet of another result folder. It has a
row for each variant of each trait's region, and a column for each of SuSiE's effects. Most of the
columns hold no signal, so a first pass finds those that do, and a second keeps only them.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.coloc.matching import (
    NOWHERE,
    Codes,
    Matcher,
    allele_codes,
    extracted,
    whole_numbers,
)
from acmescan.analyses.coloc.posterior import Signal
from acmescan.analyses.coloc.windows import GeneWindow, SetWindows
from acmescan.errors import InputError
from acmescan.inputs.tables.table import Rows, Table
from acmescan.remarks import Remarks, examples

# At the default priors, an effect whose best log Bayes factor is less cannot reach a pp_h4 of 0.8.
_LEAST_LOG_FACTOR = 4.0
_VARIANT = r"^(?P<chrom>.+)[_:](?P<pos>\d{1,10})[_:](?P<ref>[^_:]+)[_:](?P<alt>[^_:]+)$"

_Region = tuple[str, str]  # A trait, and the name of its region if the table has such a column.


def factor_columns(table: Table) -> dict[int, int]:
    """The index of each effect's column, by its number. Summary statistics have no such column."""
    found = ((re.fullmatch(r"lbf(?:variable)?(\d+)", key), at) for key, at in table.keys.items())
    return dict(sorted((int(name[1]), at) for name, at in found if name))


@dataclass
class _Effects:
    """What has been read of one region. The first three arrays have an entry for each effect."""

    best: NDArray[np.float64]
    lead: Codes  # The place of the variant with the best factor.
    log_total: NDArray[np.float64]
    signals: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    variants: list[NDArray] = field(default_factory=list)
    log_factors: list[NDArray] = field(default_factory=list)  # Each is (variants, signals).


class FineMappedStudy:
    """The signals of a table of log Bayes factors whose likeliest variant lies in some window."""

    def __init__(self, table: Table, sets: SetWindows, remarks: Remarks) -> None:
        self._table, self._factors = table, factor_columns(table)
        self.matcher = Matcher(sets.known, sets.spans)
        self._trait = table.find("molecular_trait_id", "gene_id", "trait")
        self._region, self._variant = table.find("region"), table.find("variant")
        self._site = [table.find(name) for name in ("chrom", "pos", "ref", "alt")]
        if None in self._site and self._variant is None:
            raise InputError(
                f"no column names the variants. The columns are {examples(table.names, 8)}.",
                "Add a column called variant, with values such as chr1_123456_A_G.",
                path=table.path,
            )
        used = [self._trait, self._region, *([self._variant] if None in self._site else self._site)]
        names = [table.names[at] for at in [*used, *self._factors.values()] if at is not None]
        remarks.decide(f"Columns of {table.path.name}, which is fine-mapped: {', '.join(names)}.")

        regions = self._find_signals()
        self._read_signals(regions)
        self.matcher.conclude(table.path, remarks)
        found = []
        while regions:  # Emptying them as it goes, so that nothing is held twice.
            (trait, _), each = regions.popitem()
            if len(each.signals):
                variants, rows = np.unique(np.concatenate(each.variants), return_index=True)
                factors = np.concatenate(each.log_factors)[rows].T
                for effect, own in zip(each.signals, factors, strict=True):
                    number = list(self._factors)[effect]
                    signal = Signal(variants, own, each.log_total[effect], trait or None, number)
                    found.append((each.lead[effect], trait, number, signal))
        found.sort(key=lambda each: each[:3])
        self._leads = np.array([each[0] for each in found], np.int64)
        self._signals = [each[-1] for each in found]

    def signals(self, window: GeneWindow) -> list[Signal]:
        """The signals whose likeliest variant lies in the window."""
        return self._signals[slice(*np.searchsorted(self._leads, [window.first, window.last + 1]))]

    def _find_signals(self) -> dict[_Region, _Effects]:
        """The first pass, which sums up each effect of each region."""
        count = len(self._factors)
        regions: dict[_Region, _Effects] = defaultdict(
            lambda: _Effects(
                np.full(count, -np.inf), np.full(count, NOWHERE), np.full(count, -np.inf)
            )
        )
        for rows in self._table.blocks():
            places, factors = self._sites(rows)[0], self._log_factors(rows)
            for region, members in self._by_region(rows):
                each, own = regions[region], factors[members]
                best = own.max(axis=0)
                each.lead = np.where(
                    best > each.best, places[members[own.argmax(axis=0)]], each.lead
                )
                each.best = np.maximum(best, each.best)
                total = best + np.log(np.exp(own - best).sum(axis=0))
                each.log_total = np.logaddexp(each.log_total, total)
        for each in regions.values():
            near = self.matcher.in_windows(each.lead)
            each.signals = np.flatnonzero(near & (each.best >= _LEAST_LOG_FACTOR))
        return regions

    def _read_signals(self, regions: dict[_Region, _Effects]) -> None:
        """The second pass, which keeps the signals' factors at the variants that match."""
        matcher = self.matcher
        for rows in self._table.blocks():
            matcher.rows += len(rows)
            places, alt, ref = self._sites(rows)
            kept = matcher.keep(matcher.in_windows(places), "outside_windows")
            if not len(kept):
                continue
            index, rows = (
                matcher.match(places[kept], alt[kept], ref[kept]).variant,
                rows.select(kept),
            )
            factors = self._log_factors(rows)
            for region, members in self._by_region(rows):
                if len((each := regions[region]).signals):
                    found = members[index[members] >= 0]
                    each.variants.append(index[found].astype(np.int32))
                    each.log_factors.append(factors[np.ix_(found, each.signals)])

    def _log_factors(self, rows: Rows) -> NDArray[np.float64]:
        """(rows, effects). An effect that is absent has a Bayes factor of 1."""
        return np.nan_to_num(rows.numbers(list(self._factors.values())))

    def _sites(self, rows: Rows) -> tuple[Codes, Codes, Codes]:
        """Each row's place, and the `allele_codes` of its ALT and its REF."""
        if None in self._site:
            assert self._variant is not None
            chrom, digits, ref, alt = extracted(rows.text(self._variant), _VARIANT)
            pos = whole_numbers(digits)
        else:
            columns = [at for at in self._site if at is not None]
            chrom, ref, alt = (rows.text(columns[k]) for k in (0, 2, 3))
            pos = rows.positions(columns[1])
        places = self.matcher.known.chromosomes.places(chrom, pos)
        return places, allele_codes(alt), allele_codes(ref)

    def _by_region(self, rows: Rows) -> Iterator[tuple[_Region, NDArray[np.intp]]]:
        """Each region that some rows belong to, with the indices of its rows."""
        names, codes = [], np.zeros(len(rows), np.int64)
        for column in (self._trait, self._region):
            names.append(None if column is None else rows.text(column))
            if (text := names[-1]) is not None:
                codes = codes * len(rows) + arrow.to_numpy(text.dictionary_encode().indices)
        order = np.argsort(codes, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            trait, region = ("" if text is None else text[members[0]].as_py() for text in names)
            yield (trait, region), members
