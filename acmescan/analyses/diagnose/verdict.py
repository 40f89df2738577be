"""The verdict: a line for each check, which says what is fine, or what is not and what to do."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from acmescan.analyses.diagnose import judgements
from acmescan.analyses.diagnose.evidence import Evidence
from acmescan.analyses.diagnose.judgements import FEWEST_GENES, Additivity
from acmescan.analyses.diagnose.study_checks import NEAR_TSS
from acmescan.analyses.diagnose.tables import Table
from acmescan.model.checks.identity import MOST_SEARCHED
from acmescan.remarks import examples

_LEAST_POWER = 0.5
_USUALLY_NEAR = 0.6  # real studies have a larger share of their eQTLs near the TSS
_USUAL_MISFITS = 0.25  # and a smaller share that ACME does not fit


class Line(NamedTuple):
    """What one check found. It is "unknown" if the study is too small for it."""

    text: str
    state: Literal["fine", "warning", "unknown"] = "fine"


def with_noun(number: int, noun: str) -> str:
    """The number with its noun: "1 gene", "2 genes"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def verdict(evidence: Evidence, tables: dict[str, Table]) -> list[Line]:
    """Warnings come first."""
    lines = [
        _labels(evidence, tables["sample_swaps"]),
        _duplicates(evidence, tables["duplicates"]),
        _outliers(evidence, tables["outlying_samples"]),
        _positions(evidence),
        _pvalues(evidence, tables.get("null", [])),
        *_model(evidence, tables["genes"]),
    ]
    if warnings := evidence.results.manifest["warnings"]:
        text = (
            f"The scan gave {with_noun(len(warnings), 'warning')}: see its summary or the report."
        )
        lines.append(Line(text, "warning"))
    return sorted(lines, key=lambda line: line.state != "warning")


def _labels(evidence: Evidence, swaps: Table) -> Line:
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
    near = evidence.checks.near_tss
    if evidence.results.settings["window"] < 2.5 * NEAR_TSS:
        return Line("Gene positions: the window is too small to tell.", "unknown")
    if len(near) < FEWEST_GENES:
        return Line("Gene positions: too few eQTLs to tell.", "unknown")
    share = f"{near.mean():.0%} of {len(near):,} peak within {NEAR_TSS // 1000} kb"
    if judgements.clearly_under(int(near.sum()), len(near), _USUALLY_NEAR):
        return Line(
            f"eQTLs do not gather near the TSS: {share}. Check that the genes' positions and the "
            "genotypes are of one genome build.",
            "warning",
        )
    if near.mean() < _USUALLY_NEAR:
        return Line(f"Gene positions: too few eQTLs to tell ({share} of the TSS).", "unknown")
    return Line(f"eQTLs gather near the TSS: {share}.")


def _pvalues(evidence: Evidence, table: Table) -> Line:
    test, rates = evidence.results.test, judgements.null_rates(evidence, table)
    if not rates:
        return Line("P-values: too few variants or residuals to tell.", "unknown")
    if not (liberal := [rate for rate in rates if rate.liberal]):
        groups = " and ".join(rate.variants for rate in rates)
        return Line(f"The {test.title}'s p-values hold under the null, for {groups} variants.")
    worst = max(liberal, key=lambda rate: rate.ratio)
    if test.name == "f":
        remedy = "Scan again with --test robust and --overwrite."
    elif worst.variants == "rare":
        remedy = "Raise --maf, or use fewer covariates."
    else:
        remedy = "Use fewer covariates, or leave out sparse genes with --min-detected."
    return Line(
        f"The {test.title}'s p-values are too small for {worst.variants} variants: under the null, "
        f"p < {worst.level} comes {worst.ratio:.1f} times as often as it should. {remedy}",
        "warning",
    )


def _model(evidence: Evidence, genes: Table) -> Iterator[Line]:
    if judgements.looks_logged(evidence, genes):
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
