"""Sums the evidence up in the small tables that `diagnose` writes. A missing value is NaN.

docs/diagnose.md says what each table and column means.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.diagnose.evidence import BINS, GOODNESS_OF_FIT, Evidence
from acmescan.analyses.diagnose.sample import Columns
from acmescan.model.checks.calibration import excess, inflation
from acmescan.model.checks.residuals import POWERS, SCALES
from acmescan.model.ranks import doubled_ranks

Table = list[dict[str, Any]]  # a dictionary for each row

LEVELS = {"1e-2": 1e-2, "1e-3": 1e-3, "1e-4": 1e-4}  # at which false positives are counted
# Each column of the residuals table, and the field of `Shape` whose rejections it counts.
_TESTS = {
    "non_normal": "normality_p",
    "variance_follows_fit": "variance_fitted_p",
    "variance_follows_genotype": "variance_genotype_p",
}
_RANKED_PAIRS = 50_000  # A rank correlation uses at most this many pairs of a bin.

# The columns of the tables of suspects, which have no rows in a sound study.
SUSPECT_COLUMNS = {
    "sample_swaps": ("sample", "best_genotype", "given_genotype", "lod_best", "lod_given"),
    "duplicates": ("genotype", "duplicate", "distance"),
    "outlying_samples": ("sample", "outlying", "variance_ratio", "depth_ratio"),
}


def tables(evidence: Evidence) -> dict[str, Table]:
    """Every table, by name. Two are absent if no gene has residuals, and one without far pairs."""
    out = {"goodness_of_fit": _goodness_of_fit(evidence), "effects": _effects(evidence)}
    if evidence.shapes:
        out["residuals"] = _residuals(evidence)
        out["box_cox"] = _box_cox(evidence)
    if evidence.null.groups:
        out["null"] = _null(evidence)
    suspects = {
        "sample_swaps": _swaps(evidence),
        "duplicates": _duplicates(evidence),
        "outlying_samples": _outliers(evidence),
    }
    for name, rows in suspects.items():
        out[name] = [dict(zip(SUSPECT_COLUMNS[name], row, strict=True)) for row in rows]
    return out | {"genes": _genes(evidence)}


def _swaps(evidence: Evidence) -> Iterator[tuple]:
    """A row for each sample whose label is suspect."""
    inputs, labels = evidence.study.inputs, evidence.checks.labels
    if (matches := labels.matches) is None:
        return
    for k in np.flatnonzero(matches.suspect).tolist():
        best = labels.donors[matches.best_donor[k]] if matches.best_donor[k] >= 0 else np.nan
        given = inputs.genotypes.samples[inputs.genotype_columns[k]]
        yield inputs.samples[k], best, given, matches.best[k], matches.own[k]


def _duplicates(evidence: Evidence) -> Iterator[tuple]:
    """A row for each pair of donors with the same genotypes."""
    names = evidence.study.inputs.genotypes.samples
    for first, second, distance in evidence.checks.duplicates or []:
        yield names[first], names[second], distance


def _outliers(evidence: Evidence) -> Iterator[tuple]:
    """A row for each sample of outlying variance or depth."""
    checks = evidence.checks
    masks = {"variance": checks.noisy, "depth": checks.odd_depth}
    for k in np.flatnonzero(checks.noisy | checks.odd_depth).tolist():
        outlying = ",".join(name for name, mask in masks.items() if mask[k])
        yield evidence.study.inputs.samples[k], outlying, checks.variance[k], checks.depth[k]


def _share(passes: NDArray) -> float:
    return float(passes.mean()) if len(passes) else np.nan


def _median(values: NDArray) -> float:
    return float(np.median(values)) if len(values) else np.nan


def _goodness_of_fit(evidence: Evidence) -> Table:
    """A row for each bin of eQTL strength, with the inflation of each model's test of misfit."""
    pairs, rows = evidence.sample.pairs, []
    for name, mask in evidence.bins.items():
        testable = mask & ~np.isnan(pairs["gof_acme_pvalue"])
        rows.append(
            {"bin": name, "qn_pvalue": BINS[name], "pairs": int(testable.sum())}
            | {"genes": int(np.count_nonzero(np.bincount(pairs["gene"][testable])))}
            | {f"lambda_{k}": inflation(pairs[v][testable]) for k, v in GOODNESS_OF_FIT.items()}
            | {"untestable_pairs": int(mask.sum() - testable.sum())}
        )
    return rows


def effect_pairs(evidence: Evidence, name: str, most: int) -> Columns:
    """Evenly spaced pairs of one bin, for comparing the models' effects.

    Args:
        evidence: The evidence.
        name: One of BINS.
        most: The most pairs to return.

    Returns:
        The sample's columns for pairs that have a fold change, and the two estimates
        "acme_log2_afc" and "ll_log2_afc". Both estimates leave the pseudocount in, because the
        log-linear model cannot take it out.
    """
    pairs = evidence.sample.pairs
    # The fold change is 1 + 2 eta, which must be positive and finite.
    rows = np.flatnonzero(evidence.bins[name] & (pairs["eta"] > -0.5) & (pairs["eta"] < np.inf))
    rows = rows[:: max(1, -(-len(rows) // most))]
    out = {column: values[rows] for column, values in pairs.items()}
    out["acme_log2_afc"] = np.log1p(2 * out["eta"]) / np.log(2)
    return out | {"ll_log2_afc": out["ll_slope"] * 2 / np.log(2)}


def _spearman(a: NDArray, b: NDArray) -> float:
    """Spearman's rank correlation, or NaN for under three values or a constant side."""
    if len(a) < 3 or np.ptp(a) == 0 or np.ptp(b) == 0:
        return np.nan
    first, second = doubled_ranks(np.array([a, b], np.float64))
    return float(np.corrcoef(first, second)[0, 1])


def _effects(evidence: Evidence) -> Table:
    """A row for each bin and linear model, on how well that model agrees with ACME."""
    rows = []
    for name in BINS:
        pairs = effect_pairs(evidence, name, _RANKED_PAIRS)
        acme = pairs["acme_log2_afc"]
        gap = np.abs(pairs["ll_log2_afc"] - acme)
        for model, prefix in {"loglinear": "ll", "qn": "qn"}.items():
            slope = pairs[f"{prefix}_slope"]
            rows.append(
                {"bin": name, "model": model, "pairs": len(acme)}
                | {"size_rank_correlation": _spearman(np.abs(acme), np.abs(slope))}
                | {"pvalue_rank_correlation": _spearman(pairs["pvalue"], pairs[f"{prefix}_pvalue"])}
                | {"opposite_sign": _share(acme * slope < 0)}
                | {"median_log2_afc_gap": _median(gap) if model == "loglinear" else np.nan}
            )
    return rows


def _residuals(evidence: Evidence) -> Table:
    """A row for each scale, with the genes' skewness and the shares that fail each test."""
    skewness = evidence.of_genes("skewness")
    return [
        {"scale": scale, "genes": len(skewness), "median_skewness": _median(skewness[:, k])}
        | {"skewness_within_half": _share(np.abs(skewness[:, k]) <= 0.5)}
        | {name: _share(evidence.of_genes(test)[:, k] < 0.05) for name, test in _TESTS.items()}
        for k, scale in enumerate(SCALES)
    ]


def _box_cox(evidence: Evidence) -> Table:
    """A row for each Box-Cox power, on how well it suits the genes."""
    loglik, p = evidence.of_genes("box_cox_loglik"), evidence.of_genes("box_cox_normality_p")
    return [
        {"power": float(power), "median_loglik_per_sample": _median(loglik[:, k])}
        | {"best_for_genes": int(np.count_nonzero(loglik.argmax(axis=1) == k))}
        | {"non_normal": _share(p[:, k] < 0.05)}
        for k, power in enumerate(POWERS)
    ]


def null_row(p: NDArray, locus: NDArray) -> dict[str, Any]:
    """The inflation factor of null p-values, and their false positives over those expected.

    The arguments are those of `calibration.excess`.
    """
    rates = {name: excess(p, locus, level) for name, level in LEVELS.items()}
    row = {"pairs": int(np.count_nonzero(~np.isnan(p))), "lambda": inflation(p)}
    row |= {f"ratio_at_{name}": ratio for name, (ratio, _) in rates.items()}
    return row | {f"se_at_{name}": error for name, (_, error) in rates.items()}


def _null(evidence: Evidence) -> Table:
    """A row for each model and group of variants, on the p-values of the far pairs."""
    far = evidence.null
    return [
        {"variants": group, "model": model} | null_row(p.compress(mask, axis=1), far.locus[mask])
        for group, mask in far.groups.items()
        for model, p in far.pvalues.items()
    ]


def _genes(evidence: Evidence) -> Table:
    """A row for each sampled gene, with its lead variant's p-values and its residuals' tests."""
    rows = []
    for gene, lead in evidence.sample.leads.items():
        row = {"gene_id": evidence.study.inputs.genes.ids[gene], "variant_id": lead.variant_id}
        shape, numbers = evidence.shapes.get(gene), dict(lead.pvalues)
        for name in ("skewness", *_TESTS.values()):
            for k, scale in enumerate(SCALES):
                numbers[f"{scale}_{name}"] = getattr(shape, name)[k] if shape else np.nan
        numbers["best_power"] = POWERS[shape.box_cox_loglik.argmax()] if shape else np.nan
        rows.append(row | numbers)
    return rows
