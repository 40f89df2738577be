"""Type I error from 1e-1 to 1e-20 under skew-normal errors, and two checks of the sampler."""

from concurrent.futures import Executor
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

from acmescan.analyses.diagnose.tables import Table
from acmescan.analyses.drawing import COLOURS
from benchmarks.paper.outcome import Outcome
from benchmarks.paper.sampler import Case, probability, weighted_draws

SAMPLES, MAFS = (100, 250, 500), (0.025, 0.05, 0.1)
SKEWNESS = {-0.5: "#0072B2", -0.25: "#7FB8DC", 0.0: "#000000", 0.25: "#F0B27A", 0.5: "#D55E00"}
LEVELS = 10.0 ** -np.arange(1, 21)
DRAWS, DIRECT_DRAWS = 60_000, 1_000_000
_DIRECT_CASES = [Case(100, maf, skewness) for maf in (0.025, 0.1) for skewness in (-0.5, 0.5)]
_DIRECT_AT_A_TIME = 10_000
_FEWEST_HITS = 20


def error_rates(case: Case, draws: int, rng: np.random.Generator) -> Table:
    """The Type I error over the level, for each of LEVELS."""
    fits, rows = weighted_draws(case, LEVELS, draws, rng), []
    for level in LEVELS.tolist():
        row = vars(case) | {"level": level}
        for name, event in {
            "acme": fits["acme"] < level,
            "acme_positive_eta": (fits["acme"] < level) & (fits["eta"] > 0),
            "loglinear": fits["loglinear"] < level,
        }.items():
            rate, se = probability(fits["weight"], event)
            row |= {f"{name}_ratio": rate / level, f"{name}_se": se / level}
        rows.append(row)
    return rows


def direct_pvalues(case: Case, draws: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """ACME's p-values for errors from SciPy's generator, with no weights."""
    errors, size = stats.skewnorm(case.shape), (_DIRECT_AT_A_TIME, case.n)
    batches = range(draws // _DIRECT_AT_A_TIME)
    return np.concatenate([case.fit(errors.rvs(size, random_state=rng))["acme"] for _ in batches])


def against_direct(rows: Table, p: NDArray) -> Table:
    """One case's `error_rates` beside direct simulation, at the levels that it reaches."""
    out = []
    for row in rows:
        if (hits := int(np.count_nonzero(p < row["level"]))) >= _FEWEST_HITS:
            expected = len(p) * row["level"]
            ratio, se = hits / expected, np.sqrt(hits * (1 - hits / len(p))) / expected
            out.append(
                {k: row[k] for k in ("n", "maf", "skewness", "level", "acme_ratio", "acme_se")}
                | {"direct_ratio": ratio, "direct_se": se}
                | {"z": (row["acme_ratio"] - ratio) / np.hypot(row["acme_se"], se)}
            )
    return out


def run(seed: int, pool: Executor) -> Outcome:
    """All 45 cases."""
    cases = [Case(*each) for each in product(SAMPLES, MAFS, SKEWNESS)]
    seeds = np.random.default_rng([seed, 3]).spawn(len(cases) + len(_DIRECT_CASES))
    direct = pool.map(direct_pvalues, _DIRECT_CASES, [DIRECT_DRAWS] * 4, seeds[len(cases) :])
    rates = dict(zip(cases, pool.map(error_rates, cases, [DRAWS] * len(cases), seeds), strict=True))
    table = [row for rows in rates.values() for row in rows]
    normal = [
        {k: row[k] for k in ("n", "maf", "level", "loglinear_ratio", "loglinear_se")}
        | {"z": (row["loglinear_ratio"] - 1) / row["loglinear_se"]}
        for row in table
        if row["skewness"] == 0
    ]
    simulated = [
        row
        for case, p in zip(_DIRECT_CASES, direct, strict=True)
        for row in against_direct(rates[case], p)
    ]
    errors = [row["acme_se"] / row["acme_ratio"] for row in table]
    remarks = [
        f"Monte Carlo error: median {np.median(errors):.1%}, largest {max(errors):.1%}.",
        _agreement("the exact F test on normal errors", normal),
        _agreement("direct simulation", simulated),
    ]
    shown = [
        {"n": case.n, "maf": case.maf, "skewness": case.skewness}
        | {f"ratio_at_1e-{k}": rows[k - 1]["acme_ratio"] for k in (3, 6, 9, 20)}
        for case, rows in rates.items()
        if abs(case.skewness) != 0.25
    ]
    tables = {"tail_summary": shown, "tail": table}
    tables |= {"tail_check_normal": normal, "tail_check_direct": simulated}
    return Outcome(tables, _figure(rates), remarks)


def _agreement(oracle: str, table: Table) -> str:
    z = np.array([row["z"] for row in table])
    return (
        f"Against {oracle}: {len(z)} estimates down to {min(r['level'] for r in table):.0e}, off "
        f"by {np.sqrt(np.mean(z**2)):.2f} standard errors (root mean square), "
        f"at most {np.abs(z).max():.1f}."
    )


def _figure(rates: dict[Case, Table]) -> Figure:
    figure, x = Figure(figsize=(8.5, 7)), -np.log10(LEVELS)
    panels = figure.subplots(len(SAMPLES), len(MAFS), sharex=True, sharey=True)
    for case, rows in rates.items():
        axes, colour = panels[SAMPLES.index(case.n), MAFS.index(case.maf)], SKEWNESS[case.skewness]
        ratio, se = (np.array([row[f"acme_{name}"] for row in rows]) for name in ("ratio", "se"))
        axes.fill_between(x, ratio - 2 * se, ratio + 2 * se, color=colour, alpha=0.25, linewidth=0)
        dashes = "--" if case.skewness > 0 else "-"
        axes.plot(x, ratio, dashes, color=colour, linewidth=1.2, label=f"{case.skewness:g}")
        counts = "/".join(map(str, np.bincount(case.genotype, minlength=3)))
        axes.set(title=f"n {case.n}, MAF {case.maf} ({counts})", yscale="log")
    for axes in panels.flat:
        axes.axhline(1, color=COLOURS["muted"], linewidth=0.8, zorder=0)
        axes.yaxis.set_major_formatter("{x:,.0f}")
    panels[-1, -1].legend(title="skewness")
    figure.supxlabel("-log10 of the level", fontsize=10)
    figure.supylabel("ACME's Type I error over the level (± 2 SE)", fontsize=10)
    return figure
