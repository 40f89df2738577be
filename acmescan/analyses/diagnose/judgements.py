"""What the tables say of the model. The verdict and the findings both word these, so they agree."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, pdtrc

from acmescan.analyses.diagnose.evidence import CUTS, Evidence
from acmescan.analyses.diagnose.tables import LEVELS, Table

FEWEST_GENES = 10  # for a judgement
CHANCE = 0.01  # what is less likely than this is not put down to chance
_FEWEST_EXPECTED = 20  # false positives at the level that a judgement uses
_TOLERATED = 1.5  # times the nominal rate


def clearly_under(count: int, total: int, share: float) -> bool:
    """Whether `count` of `total` is fewer than chance would give with this `share`."""
    return bool(total and bdtr(count, total, share) < CHANCE)


class NullRate(NamedTuple):
    """The false positives of the scan's test, for the common or the rare variants."""

    variants: str
    pairs: int
    level: str  # a key of LEVELS
    ratio: float  # to the number expected
    other_ratio: float  # that of the test that the scan does not go by
    inflation: float
    liberal: bool


def null_rates(evidence: Evidence, table: Table) -> list[NullRate]:
    """At the smallest level that has enough pairs. A group with too few for any is left out."""
    rows = {(row["variants"], row["model"]): row for row in table}
    own, other = ("acme", "robust") if evidence.results.test.name == "f" else ("robust", "acme")
    rates = []
    for group in dict.fromkeys(row["variants"] for row in table):
        row = rows[group, own]
        if usable := [name for name in LEVELS if LEVELS[name] * row["pairs"] >= _FEWEST_EXPECTED]:
            level = usable[-1]
            ratio, beside = (rows[group, test][f"ratio_at_{level}"] for test in (own, other))
            expected = LEVELS[level] * row["pairs"]
            liberal = ratio > _TOLERATED and pdtrc(round(ratio * expected) - 1, expected) < CHANCE
            rates.append(
                NullRate(group, row["pairs"], level, ratio, beside, row["lambda"], liberal)
            )
    return rates


def looks_logged(evidence: Evidence, genes: Table) -> bool:
    """Whether values that were taken as linear would mostly have done better without the log."""
    powers = np.array([row["best_power"] for row in genes])
    suited, judged = int((powers < 0.75).sum()), int((~np.isnan(powers)).sum())
    linear = evidence.study.inputs.expression_scale == "linear"
    return linear and judged >= FEWEST_GENES and clearly_under(suited, judged, 0.5)


class Additivity(NamedTuple):
    """Counts of genes with a testable eQTL, each at its lead variant alone."""

    genes: int
    wins: int  # where ACME is closer than log-linear
    losses: int
    misfits: int  # that fail ACME's goodness-of-fit test at 5%
    rival_misfits: int

    @classmethod
    def of(cls, genes: Table) -> "Additivity":
        """From the table of genes."""
        rows = [g for g in genes if g["qn_pvalue"] < CUTS[0] and not np.isnan(g["gof_acme_pvalue"])]
        acme, rival = (np.array([g[f"gof_{k}_pvalue"] for g in rows]) for k in ("acme", "ll"))
        sides = acme > rival, acme < rival, acme < 0.05, rival < 0.05
        return cls(len(rows), *(int(side.sum()) for side in sides))

    @property
    def decisive(self) -> bool:
        """Whether one model is the closer more often than chance allows."""
        fewer, both = min(self.wins, self.losses), self.wins + self.losses
        return bool(both and 2 * bdtr(fewer, both, 0.5) < CHANCE)

    def misfits_exceed(self, share: float) -> bool:
        """Whether clearly more than this share of the genes fail ACME's test."""
        return clearly_under(self.genes - self.misfits, self.genes, 1 - share)
