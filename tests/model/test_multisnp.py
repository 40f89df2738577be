import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from acmescan import fit_pair
from acmescan.analyses.simulate.genotypes import DOSAGE_UNIT, Population, impute
from acmescan.model.effects.multisnp import Scorer, select
from acmescan.model.errors.design import Whitened
from benchmarks.multisnp_recovery import read_study

N = 240
BASIS = np.linalg.qr(np.c_[np.ones(N), np.random.default_rng(0).normal(size=(N, 6))])[0]
ERRORS = Whitened(BASIS)
NULL_DF = N - 7


def project(values):
    return values - BASIS @ (BASIS.T @ values)


def window(rng, variants=400, kind="calls"):
    people = Population(N, rng)
    rows = np.concatenate([calls for _, calls in people.calls(people.variants(variants, 0, 300))])
    if "dosages" in kind:
        rows = (impute(rows, rng) / DOSAGE_UNIT).astype(np.float32)
    complete = rows.copy()
    if "missing" in kind:
        rows[rng.random(rows.shape) < 0.03 * (rng.random((variants, 1)) < 0.7)] = -9
    return rows, complete


def gene(rng, complete, etas, noise=0.2):
    """Expression caused by common variants that lie far apart, and their rows."""
    parts = np.array_split(np.arange(len(complete)), 2 * len(etas) - 1)[::2]
    rows = [part[complete[part].var(axis=1).argmax()] for part in parts]
    y = np.log(50 * (1 + np.array(etas) @ complete[rows])) + rng.normal(0, noise, N)
    return y + BASIS[:, 1:] @ rng.normal(0, 2, 6), rows


def swapped(genotypes):
    return np.where(genotypes < 0, genotypes, 2 - genotypes)


def log_mean(eta, genotypes):
    """ln(1 + sum of eta s) with the rule for missing calls, a variant at a time."""
    s = np.ma.masked_less(genotypes.astype(float), 0)
    means = s.mean(axis=1).data
    values = np.log(1 + eta @ np.where(genotypes < 0, means[:, None], s.data))
    for k in np.flatnonzero((genotypes < 0).any(axis=1)):
        relative = 1 + eta[k] * (s[k].compressed() - means[k]) / (1 + eta @ means)
        values[genotypes[k] < 0] += np.log(relative).mean()
    return values


def reference(y, genotypes, start=None):
    """SSE, beta0, eta and its SE by a general optimiser and a numerical Hessian."""
    k = len(genotypes)

    def residuals(eta):
        with np.errstate(invalid="ignore", divide="ignore"):
            return project(y - log_mean(eta, genotypes))

    def cost(eta):
        return np.sum(residuals(eta) ** 2) / 2

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    eta = optimize.least_squares(residuals, np.zeros(k) if start is None else start, **tight).x
    h = 1e-4 * np.eye(k)
    hessian = [
        [cost(eta + a + b) - cost(eta + a - b) - cost(eta - a + b) + cost(eta - a - b) for a in h]
        for b in h
    ]
    se = np.sqrt(2 * cost(eta) / (NULL_DF - k) * np.diag(np.linalg.inv(hessian)) * 4e-8)
    return 2 * cost(eta), np.exp(np.mean(y - log_mean(eta, genotypes))), eta, se


KINDS = ["calls", "calls, missing", "dosages", "dosages, missing"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_finds_three_signals_and_fits_them_as_least_squares_does(kind, seed):
    rng = np.random.default_rng(seed)
    genotypes, complete = window(rng, 1000, kind)
    y, planted = gene(rng, complete, [0.6, -0.25, 0.35], noise=0.12)
    found = select(y, genotypes, ERRORS, planted[0], alpha=1e-3)
    r2 = np.corrcoef(complete[planted], complete[found.rows])[:3, 3:] ** 2
    assert len(found.rows) == 3
    assert r2.max(axis=1).min() > 0.8

    _, beta0, eta, se = reference(y, genotypes[found.rows])
    assert found.effects.beta0 == pytest.approx(beta0, rel=1e-5)
    assert found.effects.eta == pytest.approx(eta, rel=1e-5)
    assert found.effects.beta == pytest.approx(beta0 * eta, rel=1e-5)
    assert found.effects.eta_se == pytest.approx(se, rel=1e-4)
    sse = np.array([reference(y, genotypes[found.rows[:k]])[0] for k in (1, 2, 3)])
    df, sst = NULL_DF - np.arange(1, 4), np.sum(project(y) ** 2)
    assert found.adj_r2 == pytest.approx(1 - sse / df / (sst / NULL_DF))
    tests = found.entry_pvalue / stats.f.sf(-np.diff(sse, prepend=sst) / sse * df, 1, df)
    assert ((tests > 100) & (tests < 1000)).all()


@pytest.mark.parametrize("seed", range(4))
def test_each_step_is_the_best_of_an_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    genotypes, complete = window(rng, 80, KINDS[seed])
    y, planted = gene(rng, complete, [0.8, 0.2])
    rows = select(y, genotypes, ERRORS, planted[0], rule="adj-r2", max_variants=2).rows
    filled = np.ma.masked_less(genotypes, 0).anom(axis=1).filled(0)
    allowed = np.flatnonzero(np.corrcoef(filled)[rows[0]] ** 2 <= 0.9)
    sse = {row: reference(y, genotypes[[rows[0], row]])[0] for row in allowed}
    assert sse[rows[1]] == pytest.approx(min(sse.values()))


def test_one_variant_gets_the_global_minimum_under_overdominance():
    rng, two_minima = np.random.default_rng(5), 0
    etas = np.expm1(np.linspace(-16, 16, 4001)) / 2
    for _ in range(60):
        calls = rng.binomial(2, rng.uniform(0.3, 0.7), N).astype(np.int8)
        y = np.array([0, rng.normal(4, 3), rng.normal(0, 1)])[calls] + rng.normal(0, 0.3, N)
        calls[:10] = -9
        curves = np.log1p(np.outer(calls[10:], etas))
        curves = np.vstack([np.tile(curves.mean(axis=0), (10, 1)), curves])
        sse = np.sum(project(y[:, None] - curves) ** 2, axis=0)
        two_minima += np.sum((sse[1:-1] < sse[:-2]) & (sse[1:-1] < sse[2:])) > 1
        found = select(y, calls[None], ERRORS, 0)
        assert np.log1p(2 * found.effects.eta) == pytest.approx(
            np.log1p(2 * etas[sse.argmin()]), abs=0.008
        )
    assert two_minima >= 5


@pytest.mark.parametrize("log_fold", [-15, 15])
def test_huge_effects(log_fold):
    rng = np.random.default_rng(6)
    calls = rng.binomial(2, 0.5, (1, N)).astype(np.int8)
    y = np.log1p(np.expm1(log_fold) / 2 * calls[0]) + rng.normal(0, 0.01, N)
    assert np.log1p(2 * select(y, calls, ERRORS, 0).effects.eta) == pytest.approx(
        log_fold, abs=0.01
    )


@pytest.mark.parametrize("baseline", [1e-3, 1e-6, 1e-9])
def test_signals_are_found_and_fitted_when_one_samples_mean_is_near_zero(baseline):
    rng = np.random.default_rng(15)
    dosages = rng.uniform(0, 2, (3, N)).astype(np.float32)
    dosages[:, 0] = 0
    y = np.log(baseline + np.array([3, 2, 1]) @ dosages) + rng.normal(0, 0.1, N)
    found = select(y, dosages, ERRORS, 0)
    assert len(found.rows) == 3

    def residuals(log_eta):  # On this scale the problem is well conditioned.
        return project(y - np.log1p(np.exp(log_eta) @ dosages[found.rows]))

    start = np.full(3, -np.log(baseline))
    best = optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14)
    se = np.sqrt(2 * best.cost / (NULL_DF - 3) * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert found.effects.status == "ok"
    assert np.log(found.effects.eta) == pytest.approx(best.x, abs=1e-3)
    assert found.effects.eta_se / found.effects.eta == pytest.approx(se, rel=0.02)


def test_a_baseline_below_zero_has_no_eta():
    rng = np.random.default_rng(7)
    calls = (rng.random((1, N)) < 0.2).astype(np.int8)
    y = np.log(40 - 30 * calls[0]) + rng.normal(0, 0.1, N)
    minor, major = select(y, calls, ERRORS, 0), select(y, swapped(calls), ERRORS, 0)
    assert minor.effects.eta == pytest.approx(reference(y, calls)[2])
    assert minor.effects.eta < -0.5
    assert (minor.effects.status, major.effects.status) == ("ok", "extrapolated")
    assert np.isnan([major.effects.eta, major.effects.eta_se]).all()
    assert major.effects.beta0 == pytest.approx(minor.effects.beta0 + 2 * minor.effects.beta[0])
    assert major.effects.beta == pytest.approx(-minor.effects.beta)


@pytest.mark.parametrize("kind", KINDS)
def test_selection_does_not_depend_on_which_allele_is_ref(kind):
    rng = np.random.default_rng(8)
    for _ in range(5):
        genotypes, complete = window(rng, kind=kind)
        y, planted = gene(rng, complete, [0.5, 0.2])
        swap = rng.random(len(genotypes)) < 0.5
        other = np.where(swap[:, None], swapped(genotypes), genotypes)
        a, b = (select(y, rows, ERRORS, planted[0], rule="adj-r2") for rows in (genotypes, other))
        assert a.rows.tolist() == b.rows.tolist()
        assert a.entry_pvalue == pytest.approx(b.entry_pvalue, rel=1e-3, abs=0)
        assert np.where(swap[a.rows], -a.effects.beta, a.effects.beta) == pytest.approx(
            b.effects.beta, rel=1e-4
        )
        assert b.effects.beta0 == pytest.approx(
            a.effects.beta0 + 2 * a.effects.beta @ swap[a.rows], rel=1e-4
        )


def test_the_entry_test_holds_its_level_and_adjusted_r2_does_not():
    rng = np.random.default_rng(9)
    added = {"entry": 0, "adj-r2": 0}
    for _ in range(400):
        genotypes, _ = window(rng, 300)
        y, planted = gene(rng, genotypes, [0.5])
        for rule in added:
            found = select(y, genotypes, ERRORS, planted[0], rule=rule, alpha=0.2, max_variants=2)
            added[rule] += (len(found.rows) - 1) / 400
    assert 0.08 < added["entry"] < 0.22
    assert added["adj-r2"] > 0.95


def test_adjusted_r2_stops_when_it_would_fall():
    rng = np.random.default_rng(10)
    genotypes = rng.binomial(2, 0.3, (9, N)).astype(np.int8)
    y, planted = gene(rng, genotypes, [0.5])
    found = select(y, genotypes, ERRORS, planted[0], rule="adj-r2")
    k = len(found.rows)
    assert 1 < k < 9
    assert (np.diff(found.adj_r2) > 0).all()
    variance = reference(y, genotypes[found.rows])[0] / (NULL_DF - k)
    for row in set(range(9)) - set(found.rows):
        assert reference(y, genotypes[[*found.rows, row]])[0] / (NULL_DF - k - 1) > variance


def test_neighbouring_repeats_count_as_one_test_and_the_first_is_chosen():
    rng = np.random.default_rng(11)
    pair = rng.binomial(2, 0.4, (2, N)).astype(np.int8)
    y = np.log(1 + np.array([0.5, 0.2]) @ pair) + rng.normal(0, 0.2, N)
    repeated = np.array([pair[0], *[2 - pair[1], pair[1]] * 25])
    once, often = select(y, pair, ERRORS, 0), select(y, repeated, ERRORS, 0)
    assert once.rows.tolist() == often.rows.tolist() == [0, 1]
    assert often.entry_pvalue == pytest.approx(once.entry_pvalue, rel=1e-4, abs=0)


def test_near_perfect_ld_is_passed_over(monkeypatch):
    rng = np.random.default_rng(12)
    calls = np.tile(rng.binomial(2, 0.4, N).astype(np.int8), (2, 1))
    calls[1, np.flatnonzero(calls[0] == 0)[:5]] = 1
    y = np.log1p(calls[1]) + rng.normal(0, 0.05, N)
    assert select(y, calls, ERRORS, 0).rows.tolist() == [0]
    monkeypatch.setattr("acmescan.model.effects.multisnp._MOST_R2", 0.999)
    assert select(y, calls, ERRORS, 0).rows.tolist() == [0, 1]


@pytest.mark.filterwarnings("error")
def test_variants_and_genes_with_nothing_to_fit():
    rng = np.random.default_rng(13)
    usable, covariate = rng.binomial(2, 0.3, (2, N))
    basis = np.linalg.qr(np.c_[BASIS, covariate])[0]
    genotypes = np.array([usable, covariate, np.full(N, 0.3), np.full(N, -9)], np.float32)
    y = np.log1p(usable) + rng.normal(0, 0.2, N)
    assert select(y, genotypes, Whitened(basis), 0, rule="adj-r2").rows.tolist() == [0]
    assert select(np.log1p(usable), genotypes, Whitened(basis), 0).effects.eta == pytest.approx(1)
    for values, first in [(y, 1), (y, 2), (y, 3), (np.full(N, 3.0), 0), (np.zeros(N), 0)]:
        found = select(values, genotypes, Whitened(basis), first)
        assert found.rows.tolist() == [first]
        assert np.isnan(
            [found.effects.beta0, *found.effects.beta, *found.effects.eta_se, *found.entry_pvalue]
        ).all()


@pytest.mark.filterwarnings("error")
def test_a_degree_of_freedom_is_always_left():
    rng = np.random.default_rng(14)
    genotypes = rng.uniform(0, 2, (30, 6)).astype(np.float32)
    found = select(rng.normal(size=6), genotypes, Whitened(np.full((6, 1), 6**-0.5)), 0, alpha=1)
    assert len(found.rows) == 4


def test_one_variant_agrees_with_acmeeqtl(geuvadis):
    study = read_study(geuvadis)
    rows = {name: row for row, name in enumerate(study.variant_ids)}
    expected = pd.read_parquet(geuvadis / "expected_acme.parquet")
    hard = [expected.nlargest(50, "eta"), expected.nsmallest(50, "eta")]
    for pair in pd.concat([expected[::50], *hard]).itertuples():
        calls = study.calls[[rows[pair.variant_id]]]
        y = study.y[study.gene_ids.index(pair.gene_id)]
        found = select(y, calls if pair.minor_is_alt else 2 - calls, Whitened(study.basis), 0)
        assert found.effects.eta == pytest.approx(pair.eta, abs=0.002 * pair.eta_se)
        assert found.effects.eta_se == pytest.approx(pair.eta_se, rel=0.005)
        assert found.effects.beta0 == pytest.approx(pair.beta0, rel=0.002)


@pytest.mark.parametrize("kind", KINDS)
def test_fold_changes_are_the_scans_for_one_variant_and_true_for_two(kind):
    rng = np.random.default_rng(6)
    genotypes, complete = window(rng, 60, kind)
    ratios, errors = [], []
    for _ in range(150):
        y, rows = gene(rng, complete, [0.8, -0.2])
        y = np.log1p(np.exp(y) / 100)
        found = select(y, genotypes[rows], ERRORS, 0, rule="adj-r2", pseudocount=1).effects
        others = 1 - 0.2 * complete[rows[1]].mean()
        truth = np.log2(1 + 1.6 / others)
        ratios.append(found.log2_afc[0] / truth)
        errors.append((found.log2_afc[0] - truth) / found.log2_afc_se[0])
    assert np.mean(ratios) == pytest.approx(1, abs=0.05) and 0.8 < np.std(errors) < 1.25

    alone = select(y, genotypes, ERRORS, rows[0], max_variants=1, pseudocount=1).effects
    calls = np.where(genotypes[rows[0]] < 0, np.nan, genotypes[rows[0]])
    scan = fit_pair(y, calls, BASIS, pseudocount=1)
    assert [*alone.log2_afc, *alone.log2_afc_se] == pytest.approx(
        [scan.log2_afc, scan.log2_afc_se], 1e-4
    )


def test_the_robust_entry_test_lets_signals_in_and_keeps_outliers_out():
    rng = np.random.default_rng(7)
    genotypes, complete = window(rng, 300)
    genotypes = np.vstack([genotypes, np.eye(N, dtype=np.int8)])
    sizes = []
    for _ in range(40):
        y, planted = gene(rng, complete, [0.8, 0.4])
        y[rng.integers(N)] += 2.5
        options = ({}, {"scorer": Scorer(ERRORS)})
        sizes.append(
            [len(select(y, genotypes, ERRORS, planted[0], **each).rows) for each in options]
        )
    by_f, robust = np.transpose(sizes)
    assert np.mean(by_f > 2) > 0.9 and np.mean(robust == 2) >= 0.85
