"""Forward selection of one gene's variants for the multi-SNP ACME model.

Fitting every candidate at every step would be slow. So each step gives every variant a score test
against the current fit, in single precision. It then fits the few best jointly with the model, in
double precision, and takes the one with the least SSE.

Under the robust test, the robust scores of the current residuals take the place of the residuals,
and the variant that explains the most of those scores is taken.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from acmescan.model.effects.joint import (
    JointEffects,
    fit_many,
    fit_one,
    residualise,
    unexplained,
    unwhitened_products,
)
from acmescan.model.errors.design import Whitened
from acmescan.model.significance.robust import normal_scores

Rule = Literal["entry", "adj-r2"]

_SHORTLIST = 6  # This many variants are fitted exactly at each step.
_MOST_R2 = 0.9  # A variant is passed over if the chosen ones explain more of it than this.
_LD_BLOCK = 64  # A variant's closest proxy is sought within a block of this many neighbours.
_EARLIER = np.triu(np.ones((_LD_BLOCK, _LD_BLOCK), np.float32), 1)
# A proxy with this |r| is the same variant, as far as single precision can tell.
_REPEAT = 1 - 1e-5
_TILE_CELLS = 1 << 18
_COLLINEAR = 1e-9  # A variance, or a share of one, below this leaves nothing to fit.
_UNSCORABLE = 1e-3  # Single precision cannot score a variant with less than this share left.
_LOPSIDED = 0.02  # Weights are lopsided if their mean square is below this share of the largest.
_TIE = 1e-7  # SSEs that differ by less than this share are equal, and the earlier variant wins.


class Scorer(NamedTuple):
    """Makes the robust scores of what the chosen variants leave of one gene, at each step.

    Attributes:
        errors: The model of the tested samples, at the h2 of the gene's scores.
        genes: The hash of the gene, with which `normal_scores` breaks ties.
        samples: The hashes of the tested samples.
        trait: Turns the residuals of y (n,) and the chosen genotypes (k, n) into what is scored.
            By default the residuals themselves are scored.
        kept: The tested samples among all, which are fewer with repeated donors.
    """

    errors: Whitened
    genes: NDArray | None = None
    samples: NDArray | None = None
    trait: Callable[[NDArray, NDArray], NDArray] | None = None
    kept: NDArray | slice = slice(None)

    def scores(self, residuals: NDArray, chosen: NDArray, known: NDArray) -> NDArray[np.float64]:
        """The robust scores, with `known` removed in place of the covariates.

        `known` (tested samples, k) is orthonormal in the whitened space.
        """
        values = self.trait(residuals, chosen) if self.trait else residuals
        whitened = self.errors.whiten(values[None] - np.median(values))
        return residualise(normal_scores(known, whitened, self.genes, self.samples), known)[0]


@dataclass(frozen=True)
class Selection:
    """The chosen variants in order of entry, and their joint fit. Arrays have shape (chosen,).

    Every estimate is NaN if the covariates explain the first variant or the expression.
    """

    rows: NDArray[np.intp]  # the variants' rows in the genotypes
    effects: JointEffects
    adj_r2: NDArray[np.float64]  # after each step, of what the covariates leave unexplained
    entry_pvalue: NDArray[np.float64]  # of each step's test, adjusted for the window


def select(
    y: NDArray,
    genotypes: NDArray,
    errors: Whitened,
    first: int,
    *,
    rule: Rule = "entry",
    alpha: float = 0.05,
    max_variants: int = 10,
    scorer: Scorer | None = None,
    pseudocount: float = 0,
) -> Selection:
    """Choose a gene's variants one at a time, and fit them jointly.

    Args:
        y: (n,) ln(pseudocount + expression), with no missing value.
        genotypes: (variants, n) ALT calls or dosages in genome order, negative where missing.
        errors: The covariates and the errors' covariance, at the gene's h2.
        first: The row of the variant that enters first, which is the scan's top variant.
        rule: "entry" adds a variant while its entry p-value is at most `alpha`, and "adj-r2" while
            the adjusted R-squared rises.
        alpha: The level of the "entry" rule.
        max_variants: The most variants that the model may have.
        scorer: With a scorer the test is the robust one, and otherwise it is the F test.
        pseudocount: The pseudocount in y, which is taken out of the fold changes.

    Returns:
        The selection, which always holds `first`.
    """
    y = np.asarray(y, np.float64)
    null_df = len(y) - errors.basis.shape[1]
    x, missing = _centre(genotypes[[first]], np.float64)
    sst = float(np.sum(unexplained(y, errors) ** 2))
    explained = np.sum(unexplained(x, errors) ** 2) <= _COLLINEAR * len(y)
    if explained or null_df < 2 or sst <= _COLLINEAR**2 * (y @ y):
        return Selection(
            np.array([first]), JointEffects.missing("collinear", 1), *np.full((2, 1), np.nan)
        )

    tested, kept = (scorer.errors, scorer.kept) if scorer else (errors, slice(None))
    test_df = len(tested.basis) - tested.basis.shape[1]
    window = _Window(genotypes[:, kept], tested)
    fit = fit_one(y, errors, x, missing)
    rows = [first]
    variances = [fit.sse / (null_df - 1)]
    before, after = sst, fit.sse
    if scorer:
        trait = scorer.scores(y, genotypes[:0], tested.basis)
        before, (after,) = _sums_of_squares(trait, tested.whiten(x[:, kept]), tested.basis)
    entry = [window.entry_pvalue(before, after, test_df - 1)]
    while len(rows) < min(max_variants, null_df - 1, test_df - 1) and fit.sse > _COLLINEAR * sst:
        # The test removes the covariates and the directions in which the current fit can move.
        weight = 1 / (1 + fit.b @ x[:, kept])  # A tangent is the centred count times this.
        if len(tested.basis) < len(y):
            tangents = unexplained(weight * x[:, kept], tested)
        elif tested.covariance is None and errors.covariance is None:
            tangents = fit.tangents
        else:
            tangents = unexplained(errors.colour(fit.tangents), tested)
        known = np.column_stack([tested.basis, np.linalg.qr(tangents.T)[0]])
        trait = scorer.scores(y - fit.log_mean, genotypes[rows], known) if scorer else fit.residuals
        shortlist = window.shortlist(trait, weight, x[:, kept], known)
        if not len(shortlist):
            break
        if scorer:
            tangents = tested.whiten(weight * _centre(genotypes[shortlist], np.float64)[0][:, kept])
            before, left = _sums_of_squares(trait, tangents, known)
            shortlist, after = shortlist[[_first_least(left)]], left.min()
        # Fit the chosen variants with each candidate, starting from the current fit.
        models = np.column_stack([np.tile(rows, (len(shortlist), 1)), shortlist])
        xs, gaps = _centre(genotypes[models], np.float64)
        fits = fit_many(y, errors, xs, gaps, np.tile([*fit.b, 0], (len(models), 1)))
        sse = np.array([candidate.sse for candidate in fits])
        best = _first_least(sse)
        if not scorer:
            before, after = fit.sse, sse[best]

        df = null_df - len(rows) - 1
        pvalue = window.entry_pvalue(before, after, test_df - len(rows) - 1)
        if not (pvalue <= alpha if rule == "entry" else sse[best] / df < variances[-1]):
            break
        fit, x = fits[best], xs[best]
        rows.append(int(shortlist[best]))
        variances.append(fit.sse / df)
        entry.append(pvalue)

    effects = JointEffects.of(y, genotypes[rows], errors, fit, variances[-1], pseudocount)
    adj_r2 = 1 - np.array(variances) / (sst / null_df)
    return Selection(np.array(rows), effects, adj_r2, np.array(entry))


def _sums_of_squares(trait: NDArray, tangents: NDArray, basis: NDArray) -> tuple[float, NDArray]:
    """The SSE of a trait (n,), and its SSE after regression on each of the tangents (k, n)."""
    free, whole = residualise(tangents, basis), float(trait @ trait)
    return whole, np.maximum(whole - (free @ trait) ** 2 / np.vecdot(free, free), 0)


def _first_least(sse: NDArray) -> int:
    """The index of the least SSE, or of the first one that equals it but for rounding."""
    return int(np.argmax(sse <= sse.min() * (1 + _TIE)))


def _centre(genotypes: NDArray, dtype: type) -> tuple[NDArray, NDArray[np.bool_]]:
    """Allele counts (..., n) less their mean, with 0 for a missing call; and the missing mask."""
    missing = genotypes < 0
    x: NDArray = genotypes.astype(dtype)
    x -= 1  # Swapping the alleles now changes the sign and nothing else, even in rounding.
    if missing.any():
        x[missing] = 0
        called = np.maximum(1, x.shape[-1] - missing.sum(axis=-1, keepdims=True))
        x -= (x.sum(axis=-1, keepdims=True) / called).astype(dtype)
        x[missing] = 0
    else:
        x -= (x @ np.ones(x.shape[-1], dtype) / x.shape[-1])[..., None]
    return x, missing


class _Window:
    """A gene's candidate variants, without those that are constant or repeat a neighbour.

    The variants are converted to floats a tile at a time, so that memory stays small.
    """

    def __init__(self, genotypes: NDArray, errors: Whitened) -> None:
        self._errors = errors
        blocks = [_proxies(self._whitened(tile)) for tile in _tiles(genotypes)]
        squares, proxy = (np.concatenate(part) for part in zip(*blocks, strict=True))
        self._rows = np.flatnonzero((squares > _COLLINEAR * genotypes.shape[1]) & (proxy < _REPEAT))
        self._genotypes = genotypes
        self._squares = squares[self._rows]
        proxy = proxy[self._rows].astype(np.float64)
        # If a variant with correlation r to its proxy is at the threshold t, the proxy falls short
        # with a chance that grows with t sqrt((1 - r) / (1 + r)). The first variant counts in full.
        self._novelty = np.sqrt((1 - proxy) / (1 + proxy))
        self._novelty[:1] = np.inf

    def _whitened(self, tile: NDArray) -> NDArray[np.float32]:
        return self._errors.whiten(tile).astype(np.float32, copy=False)

    def entry_pvalue(self, before: float, after: float, df: int) -> float:
        """The chance under the null that some variant lowers the SSE from `before` to `after`.

        This is Hunter's improved Bonferroni bound: a variant counts only by the chance that it
        passes the threshold while its closest earlier proxy does not.
        """
        t = np.sqrt(max(before - after, 1e-300) / max(after, 1e-100) * df)
        tests = max(1, special.erf(t * self._novelty / np.sqrt(2)).sum())
        return float(min(1, 2 * special.stdtr(df, -t) * tests))

    def shortlist(
        self, trait: NDArray, weight: NDArray, x: NDArray, known: NDArray
    ) -> NDArray[np.intp]:
        """The few variants that a score test finds likeliest to improve the current fit.

        Args:
            trait: (n,) the residuals of the current fit, or their robust scores.
            weight: (n,) what a new variant's centred count is multiplied by to give its tangent.
            x: (k, n) the centred counts of the chosen variants.
            known: (n, rank + k) an orthonormal basis of the covariates and the fit's tangents.

        Returns:
            Rows of the genotypes in ascending order; none if every variant is passed over.
        """
        gains = self._gains(trait, weight / weight.max(), x, known)
        best = np.argsort(-gains, kind="stable")[:_SHORTLIST]
        return self._rows[np.sort(best[gains[best] > 0])]

    def _gains(self, trait: NDArray, weight: NDArray, x: NDArray, known: NDArray) -> NDArray:
        """Each variant's fall in SSE by one Gauss-Newton step, or 0 if it is passed over."""
        # One product of each variant with these columns gives its score, the part of it that the
        # current fit explains, and its LD with the chosen variants.
        fitted = np.column_stack([trait, known])
        chosen = np.linalg.qr(self._errors.whiten(x).T)[0]
        columns = unwhitened_products(np.column_stack([fitted, chosen]).T, self._errors).T
        columns[:, : fitted.shape[1]] *= weight[:, None]
        columns, weight2 = columns.astype(np.float32), (weight**2).astype(np.float32)

        def squares(tile: NDArray) -> NDArray:
            """The sum of squares of each variant's tangent. The tile may be overwritten."""
            if self._errors.covariance is None:
                return np.square(tile, out=tile) @ weight2
            return np.square(self._whitened(tile * weight)).sum(axis=1)

        tiles = _tiles(self._genotypes, self._rows)
        if weight2.mean() < _LOPSIDED:
            # A sample with a tiny mean would drown the others. The fit spans `weight` itself, so
            # counts may be centred on the weighted mean instead, which takes that sample out.
            share = weight2 / weight2.sum()
            tiles = (tile - (tile @ share)[:, None] for tile in tiles)
        parts = [(tile @ columns, squares(tile)) for tile in tiles]
        products, whole = (np.concatenate(part) for part in zip(*parts, strict=True))

        along, explained, linked = np.split(products, [1, fitted.shape[1]], axis=1)
        left = whole - np.vecdot(explained, explained)
        usable = left > _UNSCORABLE * whole
        usable &= np.vecdot(linked, linked) <= _MOST_R2 * self._squares
        return np.divide(along[:, 0] ** 2, left, out=np.zeros_like(left), where=usable)


def _tiles(genotypes: NDArray, rows: NDArray | None = None) -> Iterator[NDArray[np.float32]]:
    """Yield the centred counts of `rows`, or of all variants, in tiles of whole LD blocks."""
    size = _LD_BLOCK * max(1, _TILE_CELLS // (_LD_BLOCK * genotypes.shape[1]))
    for at in range(0, len(genotypes if rows is None else rows), size):
        span = slice(at, at + size)
        yield _centre(genotypes[span if rows is None else rows[span]], np.float32)[0]


def _proxies(x: NDArray[np.float32]) -> tuple[NDArray, NDArray]:
    """Each centred row's sum of squares, and its largest |r| with an earlier row of its block."""
    count, n = x.shape
    if count % _LD_BLOCK:
        x = np.concatenate([x, np.zeros((-count % _LD_BLOCK, n), np.float32)])
    blocks = x.reshape(-1, _LD_BLOCK, n)
    squares = np.vecdot(blocks, blocks)
    inverse = 1 / np.sqrt(np.maximum(squares, _COLLINEAR * n))
    products = blocks @ blocks.mT
    products *= inverse[:, :, None]
    products *= _EARLIER
    proxy = np.abs(products, out=products).max(axis=1) * inverse
    return squares.ravel()[:count], proxy.ravel()[:count]
