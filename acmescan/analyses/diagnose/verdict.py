"""The verdict: a line for each check, which says what is fine, or what is wrong and what to do.

The judgements on the model (`null_rates`, `looks_logged` and `Additivity`) come first. `findings`
words the same judgements at more length, so the two cannot disagree.
"""

from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import bdtr

from acmescan.analyses.diagnose.evidence import CUTS, Evidence
from acmescan.analyses.diagnose.null import FAR
from acmescan.analyses.diagnose.study_checks import NEAR_TSS
from acmescan.analyses.diagnose.tables import LEVELS, Table
from acmescan.model.checks.identity import MOST_SEARCHED
from acmescan.remarks import examples

_LEAST_POWER = 0.5  # "No swaps" is said only if this share of wrong labels would be noticed.
_USUALLY_NEAR = 0.6  # Real studies have a larger share of their eQTLs near the TSS.
_USUAL_MISFITS = 0.25  # Real studies have a smaller share of eQTLs that ACME does not fit.
FEWEST_GENES = 10  # Nothing is judged on fewer genes.
_CHANCE = 0.01  # A result that is less probable than this is not put down to chance.
_FEWEST_EXPECTED = 20  # A level is judged only if it expects this many false positives.
_TOLERATED = 1.5  # False positives up to this multiple of the nominal rate draw no warning.
_ERRORS = 3  # An excess of false positives is beyond chance at this many standard errors.
_DOUBTFUL = 2  # A larger excess is not called fine, even if chance may explain it.
TEST_TITLES = {"robust": "robust test", "acme": "F test", "interaction": "interaction test"}
FAR_IN_WORDS = f"on another chromosome or over {FAR / 1e6:g} Mb away"


def _clearly_under(count: int, total: int, share: float) -> bool:
    """Whether `count` of `total` is significantly less than `share`, by a binomial test."""
    return bool(total and bdtr(count, total, share) < _CHANCE)


class NullRate(NamedTuple):
    """The false positives of one test, among the far pairs of the common or the rare variants."""

    model: str  # a key of TEST_TITLES
    variants: str  # "common" or "rare"
    pairs: int
    level: str  # a key of LEVELS
    ratio: float  # false positives over the number expected
    error: float  # the ratio's standard error
    inflation: float

    @property
    def liberal(self) -> bool:
        """Whether there are clearly more false positives than is tolerated."""
        return self.ratio > max(_TOLERATED, 1 + _ERRORS * self.error)


def null_rates(table: Table, models: Collection[str]) -> list[NullRate]:
    """Judge some tests on the far pairs, for the common and for the rare variants.

    Args:
        table: The "null" table.
        models: The tests to judge.

    Returns:
        For each test and group, the rate at the smallest level at which the test is liberal, or
        else at the smallest that has enough pairs. A group with too few for any level is left out.
    """
    rates = []
    for row in (row for row in table if row["model"] in models):
        which = row["model"], row["variants"], row["pairs"]
        judged = [
            NullRate(*which, name, row[f"ratio_at_{name}"], row[f"se_at_{name}"], row["lambda"])
            for name, level in LEVELS.items()
            if level * row["pairs"] >= _FEWEST_EXPECTED
        ]
        rates += ([rate for rate in judged if rate.liberal] or judged)[-1:]
    return rates


def scans_model(evidence: Evidence) -> str:
    """The model in the "null" table that is the scan's own test."""
    return "acme" if evidence.results.test.name == "f" else "robust"


def looks_logged(evidence: Evidence, genes: Table) -> bool:
    """Whether expression that was read as linear looks as if it had been logs already.

    It does if clearly most genes of the "genes" table have a best Box-Cox power of 0.75 or more.
    """
    powers = np.array([row["best_power"] for row in genes])
    suited, judged = int((powers < 0.75).sum()), int((~np.isnan(powers)).sum())
    linear = evidence.study.inputs.expression_scale == "linear"
    return linear and judged >= FEWEST_GENES and _clearly_under(suited, judged, 0.5)


class Additivity(NamedTuple):
    """How often alleles add up as ACME assumes, among the genes with a testable eQTL.

    Each gene counts once, at its lead variant, because under LD one gene could dominate the pairs.
    """

    genes: int
    wins: int  # genes that ACME fits more closely than log-linear does
    losses: int  # genes that log-linear fits more closely
    misfits: int  # genes that fail ACME's goodness-of-fit test at 5%
    rival_misfits: int  # genes that fail log-linear's test

    @classmethod
    def of(cls, genes: Table) -> "Additivity":
        """Count the genes of the "genes" table."""
        rows = [g for g in genes if g["qn_pvalue"] < CUTS[0] and not np.isnan(g["gof_acme_pvalue"])]
        acme, rival = (np.array([g[f"gof_{k}_pvalue"] for g in rows]) for k in ("acme", "ll"))
        sides = acme > rival, acme < rival, acme < 0.05, rival < 0.05
        return cls(len(rows), *(int(side.sum()) for side in sides))

    @property
    def decisive(self) -> bool:
        """Whether one model is the closer more often than chance allows, by a sign test."""
        fewer, both = min(self.wins, self.losses), self.wins + self.losses
        return bool(both and 2 * bdtr(fewer, both, 0.5) < _CHANCE)

    def misfits_exceed(self, share: float) -> bool:
        """Whether clearly more than this share of the genes fail ACME's test."""
        return _clearly_under(self.genes - self.misfits, self.genes, 1 - share)


class Line(NamedTuple):
    """What one check found. Its state is "unknown" if the study is too small for the check."""

    text: str
    state: Literal["fine", "warning", "unknown"] = "fine"


def with_noun(number: int, noun: str) -> str:
    """The number with its noun: "1 gene", "2 genes"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def verdict(evidence: Evidence, tables: dict[str, Table]) -> list[Line]:
    """A line for each check, with the warnings first. `tables` comes from `tables.tables`."""
    lines = [
        _labels(evidence, tables["sample_swaps"]),
        _duplicates(evidence, tables["duplicates"]),
        _outliers(evidence, tables["outlying_samples"]),
        _positions(evidence),
        *_pvalues(evidence, tables.get("null", [])),
        *_model(evidence, tables["genes"]),
    ]
    if warnings := evidence.results.manifest["warnings"]:
        text = (
            f"The scan gave {with_noun(len(warnings), 'warning')}: see its summary or the report."
        )
        lines.append(Line(text, "warning"))
    return sorted(lines, key=lambda line: line.state != "warning")


def _labels(evidence: Evidence, swaps: Table) -> Line:
    """The line on swapped samples. Finding none is "fine" only if the check had enough power."""
    labels = evidence.checks.labels
    matches, eqtls = labels.matches, with_noun(labels.eqtls, "eQTL")
    searched = ""
    if matches and matches.doubted > MOST_SEARCHED:
        searched = f" Donors were sought for the {MOST_SEARCHED:,} worst matches only."
    if matches and swaps:
        text = (
            f"Expression does not match the genotypes in {with_noun(len(swaps), 'sample')} "
            f"({examples(row['sample'] for row in swaps)}). See diagnose/sample_swaps.tsv, and "
            "scan again with --sample-map or --exclude-samples."
        ) + searched
        if matches.power < _LEAST_POWER:
            text += f" With only {eqtls}, others may have been missed."
        return Line(text, "warning")
    if labels.few_donors:
        return Line("Sample swaps: too few donors to tell.", "unknown")
    if matches is None or matches.power < _LEAST_POWER:
        return Line(
            f"Sample swaps: too few eQTLs ({labels.eqtls:,}) to tell. If you expected more, check "
            "the sample IDs and the genome build.",
            "unknown",
        )
    power = min(matches.power, 0.99)  # A few hundred trials cannot vouch for more.
    text = f"No swapped samples: {eqtls} would show about {power:.0%} of wrong labels."
    return Line(text + searched)


def _duplicates(evidence: Evidence, pairs: Table) -> Line:
    """The line on donors with the same genotypes."""
    if evidence.checks.duplicates is None:
        return Line("Duplicate genotypes: too few independent variants to tell.", "unknown")
    if not pairs:
        return Line("No duplicates among the genotypes.")
    names = examples(f"{row['genotype']} = {row['duplicate']}" for row in pairs)
    return Line(
        f"The genotypes are all but identical in {with_noun(len(pairs), 'pair')} ({names}). See "
        "diagnose/duplicates.tsv, and drop one of each with --exclude-samples, or tie them "
        "together with --sample-map or --kinship.",
        "warning",
    )


def _outliers(evidence: Evidence, samples: Table) -> Line:
    """The line on samples of outlying variance or depth."""
    checks = evidence.checks
    if samples:
        found = {"variance": checks.noisy, "depth": checks.odd_depth}
        what = " or ".join(name for name, mask in found.items() if mask.any())
        return Line(
            f"Outlying {what} in {with_noun(len(samples), 'sample')} "
            f"({examples(row['sample'] for row in samples)}). See diagnose/outlying_samples.tsv, "
            "and drop those of poor quality with --exclude-samples.",
            "warning",
        )
    measures = {"variance": checks.variance, "depth": checks.depth}
    if made := [name for name, values in measures.items() if not np.isnan(values).all()]:
        return Line(f"No sample of outlying {' or '.join(made)}.")
    return Line("Outlying samples: too few genes to tell.", "unknown")


def _positions(evidence: Evidence) -> Line:
    """The line on whether eQTLs lie near the TSS, which they do not if the genome builds differ."""
    near = evidence.checks.near_tss
    # In a small window most variants are near the TSS anyway.
    if evidence.results.settings["window"] < 2.5 * NEAR_TSS:
        return Line("Gene positions: the window is too small to tell.", "unknown")
    if len(near) < FEWEST_GENES:
        return Line("Gene positions: too few eQTLs to tell.", "unknown")
    share = f"{near.mean():.0%} of {len(near):,} peak within {NEAR_TSS // 1000} kb"
    if _clearly_under(int(near.sum()), len(near), _USUALLY_NEAR):
        return Line(
            f"eQTLs do not gather near the TSS: {share}. Check that the genes' positions and the "
            "genotypes are of one genome build.",
            "warning",
        )
    if near.mean() < _USUALLY_NEAR:
        return Line(f"Gene positions: too few eQTLs to tell ({share} of the TSS).", "unknown")
    return Line(f"eQTLs gather near the TSS: {share}.")


def _pvalues(evidence: Evidence, table: Table) -> Iterator[Line]:
    """A line for the scan's test, and one for that of interaction, on whether p-values hold."""
    if not table:
        text = f"P-values: no sampled variant lies {FAR_IN_WORDS} from a gene, so there is no way"
        yield Line(f"{text} to tell. Scan more of the genome to check them.", "unknown")
        return
    for model in (scans_model(evidence), *(["interaction"] if evidence.study.context else [])):
        title = TEST_TITLES[model]
        if not (rates := null_rates(table, [model])):
            yield Line(f"The {title}'s p-values: too few far pairs to tell.", "unknown")
            continue
        worst = max(rates, key=lambda rate: (rate.liberal, rate.ratio))
        often = f"p < {worst.level} comes {worst.ratio:.1f} times as often as it should"
        if worst.liberal:
            text = f"The {title}'s p-values are too small for {worst.variants} variants: "
            text += f"far from the genes, {often}. {_remedy(evidence, table, model)}"
            yield Line(text, "warning")
        elif worst.ratio > _DOUBTFUL:
            text = f"The {title}'s p-values: for {worst.variants} variants far from the genes, "
            yield Line(f"{text}{often}, but in too few genes or loci to tell.", "unknown")
        else:
            groups = " and ".join(rate.variants for rate in rates)
            yield Line(f"The {title}'s p-values hold for {groups} variants far from the genes.")


def _remedy(evidence: Evidence, table: Table, model: str) -> str:
    """What to do about a test whose p-values are too small, by the likeliest cause."""
    study = evidence.study
    liberal = {(r.model, r.variants) for r in null_rates(table, TEST_TITLES) if r.liberal}
    if study.inputs.weights is not None and not study.format.weighted_traits:
        return "This folder's older format takes the weights as exact. Scan again with --overwrite."
    if model == "acme" and all(each != "robust" for each, _ in liberal):
        return "Scan again with --test robust and --overwrite."
    if (model, "common") not in liberal:
        return "Raise --maf, or give relatives with --kinship."
    return (
        "The usual causes are ancestry and relatives. Add principal components of the genotypes to "
        "--covariates, give relatives with --kinship, and repeated donors with --sample-map."
    )


def _model(evidence: Evidence, genes: Table) -> Iterator[Line]:
    """The line on ACME's fit, after a warning if the expression seems to have been logged twice."""
    if looks_logged(evidence, genes):
        yield Line(
            "The log is too strong for these values. If they were logs already, scan again with "
            "--expression-scale log2 or log.",
            "warning",
        )
    if (fit := Additivity.of(genes)).genes < FEWEST_GENES:
        yield Line("ACME's fit: too few eQTLs to tell.", "unknown")
        return
    acme, rival = (1 - misfits / fit.genes for misfits in (fit.misfits, fit.rival_misfits))
    shares = f"{acme:.0%} of {fit.genes:,} eQTLs (log-linear: {rival:.0%})"
    if fit.misfits_exceed(_USUAL_MISFITS):
        yield Line(
            f"ACME fits only {shares}. Before quoting a fold change, check gof_acme_pvalue from "
            "`scan --compare ancova`.",
            "warning",
        )
    else:
        yield Line(f"ACME fits {shares}.")
