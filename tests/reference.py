"""A plain, slow ACME fit over the samples. It shares no code and no shortcut with acmescan."""

import numpy as np
from scipy import linalg, optimize, stats

NAN = float("nan")
EFFECTS = ("beta0", "beta1", "eta", "eta_se", "log2_afc", "log2_afc_se")


def design_matrix(covariates, n):
    return np.ones((n, 1)) if covariates is None else np.column_stack([np.ones(n), covariates])


def projector(covariates, n, root=None):
    """A function that whitens by `root` and removes the intercept and covariates; their rank."""
    z = design_matrix(covariates, n)
    q = linalg.orth(z / np.maximum(np.abs(z).max(axis=0), 1e-300), rcond=1e-10)
    if root is None:
        return (lambda x: x - (x @ q) @ q.T), q.shape[1]
    q = linalg.orth(root @ q)
    both = root.T - root.T @ q @ q.T
    return (lambda x: x @ both), q.shape[1]


def error_covariance(h2, kinship, weights):
    """h2 K + (1 - h2) W^-1, of which either may be None."""
    own = np.ones(len(kinship)) if weights is None else 1 / weights
    related = 0 if kinship is None else kinship / np.diag(kinship).mean()
    return h2 * related + (1 - h2) * np.diag(own / own.mean())


def inverse_root(v):
    return None if v is None else np.linalg.inv(np.linalg.cholesky(v))


def average(covariates, n, v=None):
    """m, such that m'y is the fit of y at average covariates, and m'Vm."""
    if v is None:
        return np.full(n, 1 / n), 1 / n
    z, root = design_matrix(covariates, n), inverse_root(v)
    m = z.mean(axis=0) @ np.linalg.pinv(root @ z) @ root
    return m, m @ v @ m


def reml_deviance(y, covariates, v):
    """-2 times the restricted log-likelihood of the covariance v, up to a constant."""
    contrasts = linalg.null_space(design_matrix(covariates, len(y)).T)
    v, x = contrasts.T @ v @ contrasts, y @ contrasts
    return np.linalg.slogdet(v)[1] + len(x) * np.log(x @ np.linalg.solve(v, x))


def reml(y, covariates, kinship, weights=None):
    """The h2 with the highest restricted likelihood."""

    def deviance(h2):
        return reml_deviance(y, covariates, error_covariance(h2, kinship, weights))

    return optimize.minimize_scalar(deviance, bounds=(0, 0.999), options={"xatol": 1e-4}).x


def mixed_weights(weights, share):
    """The weights of errors whose variance is unweighted by this share."""
    return 1 / (share + (1 - share) / weights / np.mean(1 / weights))


def fitted_covariance(y, covariates, h2, kinship, weights, grid):
    """The covariance at a given h2, with the unweighted share that REML prefers beside weights.

    Without a kinship, that share is one of the values in `grid`.
    """
    if weights is None:
        return error_covariance(h2, kinship, None)
    shares = grid if kinship is None else (0, 0.1, 0.3, 0.6, 1)
    choices = [error_covariance(h2, kinship, mixed_weights(weights, share)) for share in shares]
    return min(choices, key=lambda v: round(reml_deviance(y, covariates, v), 6))


def impute(x, called):
    return np.where(called, x, np.mean(x[..., called], axis=-1, keepdims=True))


def fit(y, genotype, covariates=None, v=None):
    """The columns of one pair, and "minima": how many local minima its SSE has.

    v is the covariance of the errors, among the samples that have a y.
    """
    y, alt = np.asarray(y, float), np.asarray(genotype, float)
    keep = ~np.isnan(y)
    y, alt = y[keep], alt[keep]
    covariates = None if covariates is None else covariates[keep]
    project, rank = projector(covariates, len(y), inverse_root(v))
    df, called = len(y) - rank - 1, ~np.isnan(alt)
    flipped = np.nanmean(alt) > 1
    s = np.nan_to_num(2 - alt if flipped else alt)
    blank = dict.fromkeys((*EFFECTS, "f_stat", "pvalue"), NAN) | {"minima": 0}
    linear = impute(s, called)
    if np.ptp(linear) == 0 or np.sum(project(linear) ** 2) < 1e-8 * len(y) * linear.var():
        return blank | {"status": "collinear"}

    r, top = project(y), s.max()

    def level(x):  # 1 + eta s, where x = ln(1 + eta top) runs over the real line
        return (1 - s / top) + s / top * np.exp(np.asarray(x)[..., None])

    def sse(x):
        return np.sum((r - project(impute(np.log(level(x)), called))) ** 2, axis=-1)

    def derivatives(x):  # half of SSE' and SSE'', with respect to eta
        residual = r - project(impute(np.log(level(x)), called))
        first, second = impute(s / level(x), called), impute(-((s / level(x)) ** 2), called)
        first, second = project(first), project(second)
        return -residual @ first, first @ first - residual @ second

    grid = np.linspace(-40, 40, 1601)
    values = sse(grid)
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])) + 1
    found = []
    for k in dips:
        ends = grid[k - 1], grid[k + 1]
        if derivatives(ends[0])[0] < 0 < derivatives(ends[1])[0]:
            found.append(optimize.brentq(lambda x: derivatives(x)[0], *ends, xtol=1e-14))
    x, edge = min(found, key=sse, default=None), min(values[0], values[-1])
    on_edge = x is None or edge <= sse(x) + 1e-9 * abs(r @ r - edge)
    least = edge if on_edge else sse(x)
    f_stat = max(r @ r - least, 0) / (least / df)
    tests = {"f_stat": f_stat, "pvalue": stats.f.sf(f_stat, 1, df), "minima": len(found)}
    if on_edge:
        return blank | tests | {"status": "boundary"}

    eta, eta_se = np.expm1(x) / top, np.sqrt(least / df / derivatives(x)[1])
    beta0 = np.exp(average(covariates, len(y), v)[0] @ (y - impute(np.log(level(x)), called)))
    beta1, fold = beta0 * eta, (1 - 2 / top) + 2 / top * np.exp(x)
    status = "ok" if fold > 0 else "extrapolated"
    valid = fold if fold > 0 else NAN
    afc, afc_se = np.log2(valid), 2 * eta_se / valid / np.log(2)
    if flipped:
        beta0, beta1, afc = beta0 * fold, -beta1, -afc
        eta, eta_se = -eta / valid, eta_se / valid**2
    estimates = beta0, beta1, eta, eta_se, afc, afc_se
    return dict(zip(EFFECTS, estimates, strict=True)) | tests | {"status": status}


def assert_agrees(ours, expected, tolerance):
    """F within `tolerance`, relative plus absolute; estimates within that many SEs and so on."""
    assert ours["status"] == expected["status"]
    np.testing.assert_allclose(ours["f_stat"], expected["f_stat"], tolerance, tolerance * 1e-2)
    for name in ("eta", "log2_afc"):
        slack = np.nan_to_num(10 * tolerance * expected[f"{name}_se"])
        np.testing.assert_allclose(ours[name], expected[name], 10 * tolerance, slack, err_msg=name)
    slack = np.nan_to_num(10 * tolerance * (abs(expected["beta0"]) + abs(expected["beta1"])))
    for name in ("beta0", "beta1"):
        np.testing.assert_allclose(ours[name], expected[name], 0, slack, err_msg=name)
    for name in ("eta_se", "log2_afc_se"):
        np.testing.assert_allclose(ours[name], expected[name], 20 * tolerance, err_msg=name)


def least_squares(y, columns, covariates):
    """SSE, residual degrees of freedom, coefficients and their SEs, with `columns` first."""
    extra = [] if covariates is None else [covariates]
    x = np.column_stack([*columns, np.ones(len(y)), *extra])
    beta, _, rank, _ = np.linalg.lstsq(x, y)
    sse, df = np.sum((y - x @ beta) ** 2), len(y) - rank
    return sse, df, beta, np.sqrt(sse / df * np.diag(np.linalg.pinv(x.T @ x)))


def robust_scores(y, covariates):
    """The robust test's trait, for y without ties."""
    n = len(y)
    project, _ = projector(covariates, n)
    spread = np.sqrt(np.diag(project(np.eye(n))))

    def normal(x):
        return stats.norm.ppf((stats.rankdata(x) - 0.5) / n)

    r = project(normal(y))
    for _ in range(5):
        r = project(spread * normal(r / spread))
    return r


def without_outliers(r, covariates):
    """Residuals whose worst sample, judged by its own indicator's t, is cut back to the bound."""
    n = len(r)
    project, rank = projector(covariates, n)
    z, indicators = stats.norm.ppf(1 - 0.5 / n) + 0.5, project(np.eye(n))
    bound = z + (z**3 + z) / (4 * (n - rank - 1))
    for _ in range(8):
        worst = np.argmax(r**2 / np.diag(indicators))
        _, _, shift, se = least_squares(r, [np.eye(n)[worst]], covariates)
        r = r - (shift[0] - np.clip(shift[0], -bound * se[0], bound * se[0])) * indicators[worst]
    return r


def robust_test(y, genotype, covariates=None):
    """z and p, for y without ties."""
    keep = ~np.isnan(y)
    y, alt, covariates = y[keep], genotype[keep], None if covariates is None else covariates[keep]
    r = without_outliers(robust_scores(y, covariates), covariates)
    _, df, beta, se = least_squares(r, [impute(alt, ~np.isnan(alt))], covariates)
    p = 2 * stats.t.sf(abs(beta[0] / se[0]), df)
    return np.sign(beta[0]) * stats.norm.isf(p / 2), p


def corrected_fit(y, genotype, covariates, c, v=None):
    """log2_afc without the pseudocount c, and its SE, from SSE(x, log2_afc).

    x is the log of the REF homozygote's own expression, at average covariates.
    """
    called, n = ~np.isnan(genotype), len(y)
    project, rank = projector(covariates, n, inverse_root(v))
    mean, mean_variance = average(covariates, n, v)
    s = np.nan_to_num(genotype)

    def sse(x, afc):
        residual = y - impute(np.log(c + np.exp(x) * (1 + (2.0**afc - 1) * s / 2)), called)
        return np.sum(project(residual) ** 2) + (mean @ residual) ** 2 / mean_variance

    def profile(afc):
        start = np.log(np.exp(y.mean()) - c)
        return optimize.minimize_scalar(lambda x: sse(x, afc), (start - 1, start), tol=1e-12).fun

    best = optimize.minimize_scalar(profile, (-0.5, 0.5), tol=1e-9)
    df, step = n - rank - 1, 1e-3
    curvature = (profile(best.x - step) + profile(best.x + step) - 2 * best.fun) / step**2 / 2
    return best.x, np.sqrt(best.fun / df / curvature)
