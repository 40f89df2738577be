"""Finds the columns of GWAS summary statistics, as the common programs name them, and reads them.

Names are compared without case or punctuation. Where a file offers a quantity in several columns,
such as a beta and an odds ratio, each row takes the first that it has a value in.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.coloc.matching import Codes, allele_codes, extracted, whole_numbers
from acmescan.analyses.coloc.windows import SetWindows
from acmescan.errors import InputError
from acmescan.inputs.tables.table import Rows, Table
from acmescan.model.significance.pvalues import neg_log10_of_deviate
from acmescan.remarks import examples

# The names of each column, the preferred first. GENPOS is last, as BOLT-LMM's is in morgans.
_NAMES = {
    "chromosome": "chromosome chrom chr",
    "position": "base_pair_location position pos bp ps genpos",
    "ID": "MarkerName SNP MarkerID SNPID rsid variant_id ID variant",
    "effect": "beta effect b log_odds log_OR",
    "ratio": "odds_ratio OR hazard_ratio HR",
    "SE": "standard_error SE StdErr LOG(OR)_SE sebeta",
    "z": "Z Zscore Z_STAT",
    "log p": "neg_log_10_p_value NEG_LOG10_P LOG10P mlog10p mlogp log(P)",
    "p": "p_value P P_BOLT_LMM P_BOLT_LMM_INF pval p_wald",
    "test": "TEST",
}
_ADDITIVE_TESTS = arrow.from_strings(["ADD", "ADD-CONDTL"])
_SMALLEST_LOG10_P = 323.3  # -log10 of the smallest double, below which a p-value is written as 0.
_CLIPPED_LOG10_P = 299  # Programs that avoid writing 0 stop between here and the smallest double.


class _Alleles(NamedTuple):
    """One convention for naming the alleles. Each field lists the names that a column may have."""

    effect: str
    other: str
    frequency: str  # Of the effect allele.
    telltale: str = ""  # If given, the file must also have one of these columns.


# SAIGE and METAL both write Allele1 and Allele2, but count different ones.
_ALLELES = (
    _Alleles(
        "effect_allele EA", "other_allele non_effect_allele NEA OA", "effect_allele_frequency EAF"
    ),
    _Alleles("Allele2", "Allele1", "AF_Allele2", "AF_Allele2 AC_Allele2 p.value.NA"),
    _Alleles("Allele1", "Allele2", "Freq1", "MarkerName Freq1 StdErr Zscore Direction"),
    _Alleles("ALLELE1", "ALLELE0", "A1FREQ af"),
    _Alleles("A1", "A2 A0 OMITTED AX REF", "AF1 A1_FREQ"),
    _Alleles("ALT", "REF", "af_alt ALT_FREQS"),
)


class Statistics(NamedTuple):
    """The statistics of some rows, for their effect alleles. Each is NaN where a row lacks it."""

    z: NDArray[np.float64]
    effect: NDArray[np.float64]  # A beta, or the logarithm of a ratio.
    se: NDArray[np.float64]


def deviates(log10_p: NDArray) -> NDArray[np.float64]:
    """The |z| of two-sided p-values, which are given as -log10 p."""
    return np.interp(np.sqrt(log10_p), *_deviate_table())


@cache
def _deviate_table() -> tuple[NDArray, NDArray]:
    """z is nearly straight in the root of -log10 p, so this table gives it to seven digits."""
    z = np.sinh(np.linspace(0, 10, 8192))
    return np.sqrt(neg_log10_of_deviate(z)), z


class GwasColumns:
    """The columns of a table of summary statistics. A table that lacks a needed one is refused.

    Attributes:
        found: The index of each column that is used, by its role.
        zero_pvalues: How many rows so far had nothing but a p-value of 0 to tell their strength.
    """

    def __init__(self, table: Table) -> None:
        self._table, self.zero_pvalues = table, 0
        names = _NAMES | self._allele_names()
        found = {role: table.find(*each.split()) for role, each in names.items()}
        self.found = {role: at for role, at in found.items() if at is not None}
        if self._has("chromosome") and self._has("position"):
            self.found.pop("ID", None)
        elif self._has("ID"):
            self.found = {
                k: at for k, at in self.found.items() if k not in ("chromosome", "position")
            }
        else:
            raise self._lacks("the variants' positions or IDs", "chromosome and base_pair_location")
        if not self._has("z") and not self._has("effect", "ratio"):
            raise self._lacks("the effects", "beta, odds_ratio or Z")
        if not self._has("z", "SE", "p", "log p"):
            raise self._lacks("standard errors or p-values", "standard_error or p_value")
        # PLINK 2 tests either of REF and ALT, and older versions do not name the other allele.
        self._alt = table.find("ALT") if self.found["other allele"] == table.find("REF") else None

        first = next(table.blocks(), None)
        if first is None:
            raise InputError("the file has no rows.", "Check that it is whole.", path=table.path)
        self.ratios = bool(np.isfinite(self._numbers(first, "ratio")).any())
        self._trust_p = self._has("p", "log p") and _are_rounded(self._numbers(first, "SE"))

    def in_words(self) -> str:
        """Which columns are used, for the log."""
        used = ", ".join(f"{self._table.names[at]} ({role})" for role, at in self.found.items())
        words = f"Columns of {self._table.path.name}: {used}."
        if self._trust_p:
            words += " The standard errors have three digits at most, so z is taken from p."
        return words

    def additive(self, rows: Rows) -> NDArray[np.bool_]:
        """Which rows test an allele's additive effect, and not a covariate or another model."""
        if not self._has("test"):
            return np.ones(len(rows), bool)
        return arrow.to_numpy(
            pc.is_in(pc.ascii_upper(rows.text(self.found["test"])), _ADDITIVE_TESTS)
        )

    def places(self, rows: Rows, sets: SetWindows) -> Codes:
        """Each row's place. Without positions, it is read from an ID such as 1:123 or rs123."""
        chromosomes = sets.known.chromosomes
        if not self._has("ID"):
            pos = rows.positions(self.found["position"], optional=True)
            return chromosomes.places(rows.text(self.found["chromosome"]), pos)
        ids = rows.text(self.found["ID"])
        chrom, digits = extracted(ids, r"^(?P<chrom>[^:_]+)[:_](?P<pos>\d{1,10})(?:\D|$)")
        spelt = chromosomes.places(chrom, whole_numbers(digits))
        return np.where(spelt >= 0, spelt, sets.places_of_rsids(ids))

    def alleles(self, rows: Rows) -> tuple[Codes, Codes]:
        """The `allele_codes` of each row's effect allele and of its other allele."""
        effect, other = (
            allele_codes(rows.text(self.found[role])) for role in ("effect allele", "other allele")
        )
        if self._alt is not None:
            other = np.where(effect == other, allele_codes(rows.text(self._alt)), other)
        return effect, other

    def frequencies(self, rows: Rows) -> NDArray[np.float64]:
        """The frequency of each row's effect allele, or NaN."""
        values = self._numbers(rows, "frequency")
        return np.where((values >= 0) & (values <= 1), values, np.nan)

    def statistics(self, rows: Rows) -> Statistics:
        """Each row's z, effect and standard error, with what the file lacks worked out."""
        effect, se = self._numbers(rows, "effect"), self._numbers(rows, "SE")
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._has("ratio"):
                effect = _or_else(effect, np.log(self._numbers(rows, "ratio")))
            se = np.where((se > 0) & (se < np.inf), se, np.nan)
            z = _or_else(effect / se, self._numbers(rows, "z"))
            if len(unsure := np.flatnonzero(~np.isfinite(z) | self._trust_p)):
                z[unsure] = self._z_of_pvalues(rows.select(unsure), z[unsure], effect[unsure])
            return Statistics(z, effect, _or_else(se, np.abs(effect / z)))

    def _z_of_pvalues(self, rows: Rows, z: NDArray, effect: NDArray) -> NDArray[np.float64]:
        """The z that the rows' p-values give. The given `z` stays where they give none."""
        # METAL writes log10 p, and the other programs its negative.
        strength = _or_else(np.abs(self._numbers(rows, "log p")), self._strengths(rows))
        sign, known = np.sign(_or_else(z, effect)), np.isfinite(z)
        zero = np.isinf(strength)
        self.zero_pvalues += int((zero & ~known & np.isfinite(sign)).sum())
        strength[zero] = _SMALLEST_LOG10_P
        clipped = (strength > _CLIPPED_LOG10_P) & (strength < _SMALLEST_LOG10_P + 0.1)
        return np.where(known & (clipped | np.isnan(strength)), z, sign * deviates(strength))

    def _strengths(self, rows: Rows) -> NDArray[np.float64]:
        """-log10 of the column of p-values, read from the text for those too small for a double."""
        p = self._numbers(rows, "p")
        if len(bad := np.flatnonzero((p < 0) | (p > 1))):
            remedy = "If the column holds -log10 p, name it neg_log_10_p_value."
            raise rows.error(bad[0], self.found["p"], f"{p[bad[0]]:g} is not a p-value.", remedy)
        strength = np.abs(np.log10(p))
        if len(tiny := np.flatnonzero(strength > _CLIPPED_LOG10_P)):
            for row, text in zip(tiny, rows.select(tiny).strings(self.found["p"]), strict=True):
                digits, _, exponent = text.lower().replace(",", ".").partition("e")
                if exponent and float(digits) > 0:
                    strength[row] = -math.log10(float(digits)) - int(exponent)
        return strength

    def _numbers(self, rows: Rows, role: str) -> NDArray[np.float64]:
        if role not in self.found:
            return np.full(len(rows), np.nan)
        return rows.numbers([self.found[role]], infinite=True)[:, 0]

    def _has(self, *roles: str) -> bool:
        return any(role in self.found for role in roles)

    def _allele_names(self) -> dict[str, str]:
        for each in _ALLELES:
            needed = filter(None, (each.effect, each.other, each.telltale))
            if all(self._table.find(*names.split()) is not None for names in needed):
                return dict(zip(("effect allele", "other allele", "frequency"), each, strict=False))
        raise self._lacks(
            "the effect allele and the other allele", "effect_allele and other_allele"
        )

    def _lacks(self, what: str, names: str) -> InputError:
        return InputError(
            f"no column is known to hold {what}. It has {examples(self._table.names, 16)}.",
            f"Name the columns as GWAS-SSF does: {names}.",
            path=self._table.path,
        )


def _or_else(values: NDArray, others: NDArray) -> NDArray[np.float64]:
    """The values, with `others` in place of those that are missing."""
    return np.where(np.isnan(values), others, values)


def _are_rounded(se: NDArray) -> bool:
    """Whether nearly all of some standard errors have at most three significant digits.

    METAL writes four decimals. In a large study, effect / SE is then off by several percent, which
    is more than what tells a strong signal's variants apart.
    """
    se = se[(se > 0) & (se < np.inf)]
    digits = se / 10 ** (np.floor(np.log10(se)) - 2)
    return bool(len(se) and np.mean(np.abs(digits - np.rint(digits)) < 1e-4) > 0.9)
