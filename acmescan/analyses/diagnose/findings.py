"""What the tables say, in plain sentences."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from acmescan.analyses.diagnose.evidence import CUTS, Evidence
from acmescan.analyses.diagnose.sample import COMMON_MAF
from acmescan.analyses.diagnose.tables import LEVELS, Table
from acmescan.model.residuals import FEWEST_DF

_FEWEST_GENES = 10  # for a verdict
_FEWEST_EXPECTED = 20  # false positives at the level that a verdict uses
_TOLERATED = 1.5  # times the nominal rate
_CHANCE = 0.01  # what is less likely than this is not put down to chance
_GROUPS = {
    "common": f"common variants (MAF from {COMMON_MAF:.0%})",
    "rare": f"rare variants (MAF under {COMMON_MAF:.0%})",
}


def findings(evidence: Evidence, tables: dict[str, Table]) -> list[str]:
    """One short paragraph for each question."""
    out = [_basis(evidence)]
    out += [f"The scan warned: {warning}" for warning in evidence.results.manifest["warnings"]]
    if evidence.shapes:
        out += _null(tables["null"])
        out += [_residuals(tables["residuals"]), _box_cox(tables["box_cox"], tables["genes"])]
    if lacking := len(evidence.sample.leads) - len(evidence.shapes):
        out.append(
            f"Residuals and null p-values could not be checked for {_count(lacking, 'gene')}: the "
            f"fit is exact, or leaves fewer than {FEWEST_DF} degrees of freedom."
        )
    out += [_inflation(tables["goodness_of_fit"]), *_leads(tables["genes"])]
    return [*out, *_effects(tables["effects"])]


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _basis(evidence: Evidence) -> str:
    sample, tops = evidence.sample, evidence.results.genes["pvalue"]
    pairs = evidence.results.manifest["counts"]["pairs_tested"]

    def share(used: int, total: int, noun: str) -> str:
        return _count(total, noun) if used == total else f"{used:,} of {_count(total, noun)}"

    return (
        f"These checks use {share(len(sample.leads), len(tops) - tops.null_count, 'gene')} "
        f"and {share(len(sample.pairs['gene']), pairs, 'pair')}."
    )


def _null(table: Table) -> Iterator[str]:
    for row in (row for row in table if row["model"] == "acme"):
        group = _GROUPS[row["variants"]]
        usable = [name for name in LEVELS if LEVELS[name] * row["pairs"] >= _FEWEST_EXPECTED]
        if not usable:
            yield f"There are too few {group} to judge their p-values."
            continue
        ratio, expected = row[f"ratio_at_{usable[-1]}"], LEVELS[usable[-1]] * row["pairs"]
        liberal = ratio > max(_TOLERATED, stats.poisson.isf(_CHANCE, expected) / expected)
        yield (
            f"ACME's p-values {'are too small' if liberal else 'hold'} for {group}: among "
            f"{row['pairs']:,} null pairs made from resampled residuals, p < {usable[-1]} came "
            f"{ratio:.1f} times as often as it should, and the inflation factor is "
            f"{row['lambda']:.3f}. "
            + (
                "Check such hits with `scan --compare mcc`, or raise --maf."
                if liberal
                else "Much smaller p-values are beyond this check, and suffer more from skew."
            )
        )


def _residuals(table: Table) -> str:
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


def _box_cox(table: Table, genes: Table) -> str:
    low, middle, high = np.nanpercentile([row["best_power"] for row in genes], [25, 50, 75])
    if sum(row["best_for_genes"] for row in table) < _FEWEST_GENES:
        verdict = "There are too few genes to judge the log scale"
    elif abs(middle) < 0.5:
        verdict = "The log scale suits these data"
    elif middle > 0:
        verdict = "The log is too strong for these data, so check that they were not logs already"
    else:
        verdict = (
            "The log leaves these data skewed, as it does when many values are small beside the "
            "pseudocount (see --pseudocount and --min-expression)"
        )
    return (
        f"{verdict}: the median gene's best Box-Cox power is {middle:.2g} (quartiles {low:.2g} and "
        f"{high:.2g}), where 0 is the log and 1 is raw."
    )


def _strongest(table: Table) -> dict[str, Any] | None:
    return next((row for row in reversed(table) if row["pairs"]), None)


def _inflation(table: Table) -> str:
    if (row := _strongest(table)) is None:
        return (
            "Goodness of fit could not be tested: that needs a variant with all three genotypes, "
            "and a degree of freedom to spare."
        )
    return (
        f"In the strongest bin with testable pairs (quantile-normalised {row['qn_pvalue']}; "
        f"{_count(row['pairs'], 'pair')} of {_count(row['genes'], 'gene')}) the goodness-of-fit "
        f"inflation factor is {row['lambda_acme']:.2f} for ACME, {row['lambda_loglinear']:.2f} for "
        f"log-linear and {row['lambda_qn']:.2f} for quantile-normalised; a model that fits gives "
        "about 1."
    )


def _leads(genes: Table) -> Iterator[str]:
    """Verdicts count each gene once, since a gene's pairs repeat each other."""
    rows = [g for g in genes if g["qn_pvalue"] < CUTS[0] and not np.isnan(g["gof_acme_pvalue"])]
    if len(rows) < _FEWEST_GENES:
        yield (
            f"Too few genes have a testable eQTL ({len(rows)}) to say whether alleles add up as "
            "ACME assumes."
        )
        return
    acme, rival = (np.array([g[f"gof_{k}_pvalue"] for g in rows]) for k in ("acme", "ll"))
    wins, losses = (int(np.count_nonzero(side)) for side in (acme > rival, acme < rival))
    if not wins + losses or stats.binomtest(wins, wins + losses).pvalue > _CHANCE:
        verdict = "Neither ACME nor log-linear clearly fits more genes"
    else:
        verdict = f"ACME fits {'better' if wins > losses else 'worse'} than log-linear"
    yield (
        f"{verdict}: ACME is the closer at the lead variant of {wins:,} of the {len(rows):,} genes "
        "with a testable eQTL."
    )
    misfits = int(np.count_nonzero(acme < 0.05))
    excess = stats.binom.sf(misfits - 1, len(rows), 0.05) < _CHANCE
    advice = " Before quoting a fold change, check gof_acme_pvalue from `scan --compare ancova`."
    yield (
        f"{'Some eQTLs depart from ACME' if excess else 'There is little sign of dominance'}: "
        f"{misfits / len(rows):.0%} of those genes fail its goodness-of-fit test at p < 0.05 "
        f"(log-linear: {np.mean(rival < 0.05):.0%}).{advice if excess else ''}"
    )


def _effects(table: Table) -> Iterator[str]:
    ranked = [row for row in table if not np.isnan(row["size_rank_correlation"])]
    if (last := _strongest(ranked)) is None:
        return
    linear, qn = (row for row in table if row["bin"] == last["bin"])
    yield (
        f"In the {last['bin']} bin, the sizes of ACME's effects have a rank correlation of "
        f"{linear['size_rank_correlation']:.2f} with log-linear's and "
        f"{qn['size_rank_correlation']:.2f} with the quantile-normalised slopes; for p-values it "
        f"is {linear['pvalue_rank_correlation']:.2f} and {qn['pvalue_rank_correlation']:.2f}."
    )
