"""The findings: the detail behind the verdict on the model, in sentences for the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from acmescan.analyses.diagnose.evidence import Evidence
from acmescan.analyses.diagnose.sample import COMMON_MAF
from acmescan.analyses.diagnose.tables import Table
from acmescan.analyses.diagnose.verdict import (
    FAR_IN_WORDS,
    FEWEST_GENES,
    TEST_TITLES,
    Additivity,
    looks_logged,
    null_rates,
    with_noun,
)
from acmescan.model.checks.residuals import FEWEST_DF

_GROUPS = {
    "common": f"common variants (MAF from {COMMON_MAF:.0%})",
    "rare": f"rare variants (MAF under {COMMON_MAF:.0%})",
}


def findings(evidence: Evidence, tables: dict[str, Table]) -> list[str]:
    """A short paragraph on each question about the model. `tables` comes from `tables.tables`."""
    out = [_basis(evidence)]
    if evidence.study.samples.designs[0].covariance is not None:
        out.append(
            "Every model is fitted with the scan's error covariance. Residuals are whitened at "
            "each gene's h2."
        )
    if evidence.study.inputs.context is not None:
        out.append("Of the test of interaction only the p-values are checked.")
    out += [f"The scan warned: {warning}" for warning in evidence.results.manifest["warnings"]]
    out += _null(evidence, tables.get("null", []))
    if evidence.shapes:
        out += [_residuals(tables["residuals"]), _box_cox(evidence, tables["genes"])]
    if lacking := len(evidence.sample.leads) - len(evidence.shapes):
        out.append(
            f"Residuals could not be checked for {with_noun(lacking, 'gene')}: "
            f"the fit is exact, or leaves fewer than {FEWEST_DF} degrees of freedom."
        )
    out += [_inflation(tables["goodness_of_fit"]), *_leads(tables["genes"])]
    return [*out, *_effects(tables["effects"])]


def _basis(evidence: Evidence) -> str:
    """Say how much of the scan the checks looked at."""
    sample, tops = evidence.sample, evidence.results.genes["pvalue"]
    pairs = evidence.results.manifest["counts"]["pairs_tested"]

    def share(used: int, total: int, noun: str) -> str:
        return with_noun(total, noun) if used == total else f"{used:,} of {with_noun(total, noun)}"

    return (
        f"These checks use {share(len(sample.leads), len(tops) - tops.null_count, 'gene')} "
        f"and {share(len(sample.pairs['gene']), pairs, 'pair')}."
    )


def _null(evidence: Evidence, table: Table) -> Iterator[str]:
    """Say how often each test gives false positives, for the common and for the rare variants."""
    rates = null_rates(table, TEST_TITLES)
    for group in evidence.null.groups:
        if not (own := [rate for rate in rates if rate.variants == group]):
            yield f"There are too few far pairs of {_GROUPS[group]} to judge their p-values."
            continue
        clauses = (
            f"the {TEST_TITLES[rate.model]} gave p < {rate.level} {rate.ratio:.1f} times as often "
            f"as expected (SE {rate.error:.1f}; inflation factor {rate.inflation:.3f})"
            for rate in own
        )
        yield (
            f"Among {own[0].pairs:,} pairs of real genes with {_GROUPS[group]} {FAR_IN_WORDS}, "
            f"{', and '.join(clauses)}."
        )


def _residuals(table: Table) -> str:
    """Say how normal and how even the residuals are on the log scale, beside the other scales."""
    raw, log, qn = table

    def shares(name: str) -> str:
        return f"{log[name]:.0%} (raw {raw[name]:.0%}, quantile-normalised {qn[name]:.0%})"

    return (
        f"On the log scale the residuals' median skewness is {log['median_skewness']:.2f} (raw "
        f"{raw['median_skewness']:.2f}), and {log['skewness_within_half']:.0%} of genes lie within "
        f"the -0.5 to 0.5 that the paper studied. Where 5% would by chance, the share of genes "
        f"that fail a normality test is {shares('non_normal')}, and the share whose variance "
        f"changes with the fitted value is {shares('variance_follows_fit')}."
    )


def _box_cox(evidence: Evidence, genes: Table) -> str:
    """Say whether the log is the right transformation."""
    low, middle, high = np.nanpercentile([row["best_power"] for row in genes], [25, 50, 75])
    if len(evidence.shapes) < FEWEST_GENES:
        verdict = "There are too few genes to judge the log scale"
    elif abs(middle) < 0.5:
        verdict = "The log scale suits these data"
    elif looks_logged(evidence, genes):
        verdict = "The log is too strong for these data, so check that they were not logs already"
    elif middle > 0:
        verdict = "A weaker transformation than the log would give more nearly normal errors"
    else:
        verdict = "The log leaves these data skewed, as when many values are under the pseudocount"
    return (
        f"{verdict}: the median gene's best Box-Cox power is {middle:.2g} (quartiles {low:.2g} and "
        f"{high:.2g}), where 0 is the log and 1 is raw."
    )


def _strongest(table: Table) -> dict[str, Any] | None:
    """The row of the strongest bin that has any pairs. The bins run from weak to strong."""
    return next((row for row in reversed(table) if row["pairs"]), None)


def _inflation(table: Table) -> str:
    """Say how well each model fits the pairs of the strongest bin."""
    if (row := _strongest(table)) is None:
        return (
            "Goodness of fit could not be tested: that needs a variant with all three genotypes, "
            "and a degree of freedom to spare."
        )
    return (
        f"In the strongest bin with testable pairs (quantile-normalised {row['qn_pvalue']}; "
        f"{with_noun(row['pairs'], 'pair')} of {with_noun(row['genes'], 'gene')}) the "
        f"goodness-of-fit inflation factor is {row['lambda_acme']:.2f} for ACME, "
        f"{row['lambda_loglinear']:.2f} for log-linear and {row['lambda_qn']:.2f} for "
        "quantile-normalised; a model that fits gives about 1."
    )


def _leads(genes: Table) -> Iterator[str]:
    """Say whether ACME or log-linear fits the lead variants better, and whether ACME fits them."""
    if (fit := Additivity.of(genes)).genes < FEWEST_GENES:
        yield (
            f"Too few genes have a testable eQTL ({fit.genes}) to say whether alleles add up as "
            "ACME assumes."
        )
        return
    if fit.decisive:
        verdict = f"ACME fits {'better' if fit.wins > fit.losses else 'worse'} than log-linear"
    else:
        verdict = "These data do not decide between ACME and log-linear"
    ties = fit.genes - fit.wins - fit.losses
    yield (
        f"{verdict}: at the lead variants of {fit.genes:,} genes with a testable eQTL, ACME is the "
        f"closer for {fit.wins:,} and log-linear for {fit.losses:,}"
        + (f", and {ties:,} are ties." if ties else ".")
    )
    excess = fit.misfits_exceed(0.05)
    yield (
        f"{'Some eQTLs depart from ACME' if excess else 'There is little sign of dominance'}: "
        f"{fit.misfits:,} of those genes fail its goodness-of-fit test at p < 0.05 (log-linear: "
        f"{fit.rival_misfits:,}), which is {'more than' if excess else 'within what'} chance gives."
    )


def _effects(table: Table) -> Iterator[str]:
    """Say how well the linear models' effects and p-values agree with ACME's."""
    ranked = [row for row in table if not np.isnan(row["size_rank_correlation"])]
    if (last := _strongest(ranked)) is None:
        return
    linear, qn = (row for row in table if row["bin"] == last["bin"])
    yield (
        f"In the {last['bin']} bin, with the pseudocount left in, ACME's effect sizes have a rank "
        "correlation of "
        f"{linear['size_rank_correlation']:.2f} with log-linear's and "
        f"{qn['size_rank_correlation']:.2f} with the quantile-normalised slopes; for p-values it "
        f"is {linear['pvalue_rank_correlation']:.2f} and {qn['pvalue_rank_correlation']:.2f}."
    )
