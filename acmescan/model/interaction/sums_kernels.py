"""The loops of `sums`, with one variant in each lane of a vector. `pairs` states the test.

After `project`, a variant's columns a (DOSAGE) and h (BEND) are orthonormal, and each product d has
length 1 and is orthogonal to both. So for a gene's residuals r every slope is a dot product:

    MAIN = a'r,    e = r - (a'r) a - (h'r) h,    CHANGE = d'r,    score = d' clip(e)

Each variance is a sum over clusters of the square of a sum within the cluster. The samples are
therefore visited in `order`, cluster by cluster, and `last` marks the end of each cluster.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.simd import Vec, fma, load, load_down, splat, sqrt, store, where
from acmescan.model.interaction import layouts as at
from acmescan.model.layouts import COLLINEAR_SHARE, FIRST, FIRST_SLOT, STOP

_CLIP = 2.5  # Residuals are clipped at this many standard deviations.
_LEAST_LEFT = 1e-6  # A sample whose 1 - leverage is below this counts as fitted exactly.


@jit
def expand(
    values: NDArray,
    features: NDArray,
    duals: NDArray,
    side: NDArray,
    tally: NDArray,
    known: NDArray,
    imbalance: NDArray,
    out: NDArray,
) -> None:
    """Fill `out`, `known` and `imbalance` for each panel. A missing call is 0 in every column.

    Working from t = s - 1 makes a swap of the alleles change signs and nothing else.
    """
    for b in range(len(out)):
        # For each side, `tally` counts the calls and sums their t.
        for k in range(len(tally)):
            store(tally, (k, 0, 0), splat(0.0))
            store(tally, (k, 1, 0), splat(0.0))
        bend = splat(0.0)
        for i in range(len(side)):
            s = load_down(values, (b * LANES, i))
            store(out, (b, at.DOSAGE, i, 0), s)
            t, called = where(s >= 0.0, s - 1.0, 0.0), where(s >= 0.0, 1.0, 0.0)
            store(tally, (side[i], 0, 0), load(tally, (side[i], 0, 0)) + called)
            store(tally, (side[i], 1, 0), load(tally, (side[i], 1, 0)) + t)
            bend += called - t * t
        count, added = splat(0.0), splat(0.0)
        for k in range(len(tally)):
            called, t = load(tally, (k, 0, 0)), load(tally, (k, 1, 0))
            store(known, (at.SIDES + k, b * LANES), called - abs(t))
            count, added = count + called, added + t
        mean_t, mean_bend = added / count, bend / count
        store(known, (at.MEAN_T, b * LANES), mean_t)
        store(known, (at.MEAN_BEND, b * LANES), mean_bend)
        for i in range(len(side)):
            s = load(out, (b, at.DOSAGE, i, 0))
            t = s - 1.0
            centred = where(s >= 0.0, t - mean_t, 0.0)
            store(out, (b, at.DOSAGE, i, 0), centred)
            store(out, (b, at.BEND, i, 0), where(s >= 0.0, 1.0 - t * t - mean_bend, 0.0))
        for k in range(len(features)):
            slope = splat(0.0)
            for i in range(len(side)):
                centred = load(out, (b, at.DOSAGE, i, 0))
                store(out, (b, at.PRODUCTS + k, i, 0), centred * features[k, i])
                slope = fma(centred, duals[k, i], slope)
            store(imbalance, (k, b * LANES), slope)


@jit
def _dot(panel: NDArray, j: int, k: int) -> Vec:
    """The product of rows j and k of a panel, summed over the samples."""
    added = splat(0.0)
    for i in range(panel.shape[1]):
        added = fma(load(panel, (j, i, 0)), load(panel, (k, i, 0)), added)
    return added


@jit
def _remove(panel: NDArray, unit: int, k: int) -> Vec:
    """Take from row k its part along the row `unit`, of length 1, and return that part's size."""
    along = _dot(panel, unit, k)
    for i in range(panel.shape[1]):
        store(panel, (k, i, 0), fma(-along, load(panel, (unit, i, 0)), load(panel, (k, i, 0))))
    return along


@jit
def _normalise(panel: NDArray, k: int, least: Vec) -> Vec:
    """Scale row k to length 1 and return its old length. A square up to `least` counts as 0."""
    square = _dot(panel, k, k)
    scale = where(square > least, 1.0 / sqrt(square), 0.0)
    for i in range(panel.shape[1]):
        store(panel, (k, i, 0), scale * load(panel, (k, i, 0)))
    return scale * square


@jit
def _remove_covariates(basis: NDArray, column: NDArray, weights: NDArray) -> None:
    """Take from a column (samples, LANES) its part along the basis. `weights` is scratch.

    Each loaded vector feeds three sums, which is as many as the registers hold.
    """
    n, rank = basis.shape
    for k in range(0, rank, at.SIDE_BY_SIDE):
        w0 = w1 = w2 = splat(0.0)
        for i in range(np.uint64(n)):
            x, z = load(column, (i, 0)), basis[i, np.uint64(k) :]
            w0, w1, w2 = fma(z[0], x, w0), fma(z[1], x, w1), fma(z[2], x, w2)
        for j, added in enumerate((w0, w1, w2)):
            store(weights, (k + j, 0), -added)
    for i in range(0, n, at.SIDE_BY_SIDE):
        # At the end the last sample is taken more than once, with the same result each time.
        j, k = min(i + 1, n - 1), min(i + 2, n - 1)
        x0, x1, x2 = load(column, (i, 0)), load(column, (j, 0)), load(column, (k, 0))
        z0, z1, z2 = basis[i], basis[j], basis[k]
        for c in range(np.uint64(rank)):
            w = load(weights, (c, 0))
            x0, x1, x2 = fma(z0[c], w, x0), fma(z1[c], w, x1), fma(z2[c], w, x2)
        store(column, (i, 0), x0)
        store(column, (j, 0), x1)
        store(column, (k, 0), x2)


@jit
def project(
    basis: NDArray, columns: NDArray, weights: NDArray, shape: NDArray, sizes: NDArray
) -> None:
    """Remove the covariates from every column, and DOSAGE and BEND from those after them.

    The columns end with length 1, and `sizes` has the products' lengths before that.
    """
    for b in range(len(columns)):
        panel, apart = columns[b], splat(1.0)
        for row in range(len(panel)):
            least = COLLINEAR_SHARE * _dot(panel, row, row) + 1e-18
            _remove_covariates(basis, panel[row], weights)

            if row != at.DOSAGE:
                slope = _remove(panel, at.DOSAGE, row) / load(shape, (at.DOSAGE_SIZE, b * LANES))
                if row <= at.PRODUCTS:
                    store(shape, (at.KAPPA if row == at.BEND else at.DRIFT, b * LANES), slope)
            if row >= at.PRODUCTS:
                _remove(panel, at.BEND, row)
            size = _normalise(panel, row, least)
            if row == at.DOSAGE:
                store(shape, (at.DOSAGE_SIZE, b * LANES), size)
            if row >= at.PRODUCTS:
                store(sizes, (row - at.PRODUCTS, b * LANES), size)
            if row != at.BEND:
                apart = where(size > 0.0, apart, 0.0)
        store(shape, (at.APART, b * LANES), apart)


@jit
def _boost(left: Vec) -> Vec:
    """What makes up for the shrinking of a residual by its leverage, given 1 - leverage."""
    return where(left > _LEAST_LEFT, 1.0 / sqrt(left), 0.0)


@jit
def _prepare(panel: NDArray, offsets: NDArray, v: int, walk: tuple, work: NDArray) -> Vec:
    """Fill the rows of `work` that do not depend on the gene, and return the variants' breadth."""
    samples, order, last = walk
    share, squares = splat(0.0), splat(0.0)
    for j in range(len(order)):
        i = order[j]
        a, h = load(panel, (at.DOSAGE, i, 0)), load(panel, (at.BEND, i, 0))
        d, left = load(panel, (at.PRODUCTS, i, 0)), samples[at.LEFT, i] - fma(a, a, h * h)
        store(work, (at.NULL_BOOST, i, 0), _boost(left))
        store(work, (at.FULL_BOOST, i, 0), _boost(left - d * d))
        offset = splat(0.0)
        for k in range(len(offsets)):
            d = load(panel, (at.PRODUCTS + k, i, 0))
            offset, share = fma(load(offsets, (k, v)), d, offset), fma(d, d, share)
        store(work, (at.OFFSET, i, 0), offset)
        if last[j]:
            share, squares = splat(0.0), fma(share, share, squares)
    return len(offsets) ** 2 / squares


@jit
def _slopes(panel: NDArray, r: NDArray, response: NDArray, df: int) -> tuple:
    """One gene's slopes on the first three columns, its PULL, and the reach of its clipping."""
    pull = splat(0.0)
    main, bend, change, squares = splat(0.0), splat(0.0), splat(0.0), 0.0
    for i in range(np.uint64(len(r))):
        main = fma(r[i], load(panel, (at.DOSAGE, i, 0)), main)
        bend = fma(r[i], load(panel, (at.BEND, i, 0)), bend)
        change = fma(r[i], load(panel, (at.PRODUCTS, i, 0)), change)
        pull = fma(response[i], load(panel, (at.DOSAGE, i, 0)), pull)
        squares += r[i] * r[i]
    left = squares - fma(main, main, bend * bend)
    reach = _CLIP * sqrt(where(left > 1e-14 * squares, left, 0.0) / df)
    return main, bend, change, pull * pull, reach


@jit
def _clip(x: Vec, limit: Vec) -> Vec:
    x = where(x > limit, limit, x)
    return where(x < -limit, -limit, x)


@jit
def _sandwich(panel: NDArray, r: NDArray, fitted: tuple, walk: tuple, work: NDArray) -> tuple:
    """The sandwich covariance of MAIN and CHANGE, given `_slopes`. It leaves clip(e) in `work`."""
    (main, bend, change, pull, reach), (samples, order, last) = fitted, walk
    # by_a and by_d are the running sums of one cluster, and aa, ad and dd add up their products.
    aa, ad, dd, by_a, by_d = splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for j in range(len(r)):
        i = order[j]
        a, d = load(panel, (at.DOSAGE, i, 0)), load(panel, (at.PRODUCTS, i, 0))
        e = r[i] - fma(main, a, bend * load(panel, (at.BEND, i, 0)))
        own = fma(pull, load(work, (at.OFFSET, i, 0)), e)
        store(work, (at.CLIPPED, i, 0), _clip(own, reach * samples[at.SPREAD, i]))
        e = fma(-change, d, e) * load(work, (at.FULL_BOOST, i, 0))
        by_a, by_d = fma(a, e, by_a), fma(d, e, by_d)
        if last[j]:
            aa, ad, dd = fma(by_a, by_a, aa), fma(by_a, by_d, ad), fma(by_d, by_d, dd)
            by_a, by_d = splat(0.0), splat(0.0)
    return aa, ad, dd


@jit
def _score(
    panel: NDArray, features: NDArray, k: int, m: int, walk: tuple, work: NDArray
) -> tuple[Vec, Vec, Vec]:
    """Feature k's score, and both estimates of its covariance with that of feature m."""
    _, order, last = walk
    # The sandwich sums the products times the residuals. The variance under shuffled genotypes sums
    # the features times the residuals, and so does not depend on who the carriers are.
    score, sandwich, shuffled = splat(0.0), splat(0.0), splat(0.0)
    dk, dm, xk, xm = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for j in range(len(order)):
        i = order[j]
        e, d = load(work, (at.CLIPPED, i, 0)), load(panel, (at.PRODUCTS + k, i, 0))
        boosted = e * load(work, (at.NULL_BOOST, i, 0))
        score = fma(d, e, score)
        dk, dm = fma(d, boosted, dk), fma(load(panel, (at.PRODUCTS + m, i, 0)), boosted, dm)
        xk, xm = fma(features[k, i], e, xk), fma(features[m, i], e, xm)
        if last[j]:
            sandwich, shuffled = fma(dk, dm, sandwich), fma(xk, xm, shuffled)
            dk, dm, xk, xm = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    return score, sandwich, shuffled


@jit
def _in_one_pass(
    panel: NDArray, r: NDArray, fitted: tuple, offset: Vec, known: tuple, work: NDArray
) -> tuple:
    """The results of `_sandwich` and of `_score`, for one feature and clusters of one sample.

    That is the usual study. It needs no running sums of clusters, and no store of clip(e).
    """
    (main, bend, change, pull, reach), (feature, spread) = fitted, known
    main, bend, change, pull = -main, -bend, -change, pull * offset
    aa = ad = dd = score = sandwich = shuffled = splat(0.0)
    for i in range(np.uint64(len(r))):
        a, d = load(panel, (at.DOSAGE, i, 0)), load(panel, (at.PRODUCTS, i, 0))
        e = fma(main, a, fma(bend, load(panel, (at.BEND, i, 0)), r[i]))
        own = _clip(fma(pull, d, e), reach * spread[i])
        term = d * own
        boosted = term * load(work, (at.NULL_BOOST, i, 0))
        score, sandwich = score + term, fma(boosted, boosted, sandwich)
        own *= feature[i]
        shuffled = fma(own, own, shuffled)
        e = fma(change, d, e) * load(work, (at.FULL_BOOST, i, 0))
        a, d = a * e, d * e
        aa, ad, dd = fma(a, a, aa), fma(a, d, ad), fma(d, d, dd)
    return (aa, ad, dd), (score, sandwich, shuffled)


@jit
def _store_score(found: tuple, k: int, m: int, slot: int, scores: NDArray, out: NDArray) -> None:
    """Store the result of `_score` in the scores, and in their covariances `out`."""
    store(scores, (k, slot), found[0])
    store(out, (at.SANDWICH, k, m, slot), found[1])
    store(out, (at.SHUFFLED, k, m, slot), found[2])


@jit
def sums(
    columns: NDArray,
    first: int,
    offsets: NDArray,
    residuals: NDArray,
    responses: NDArray,
    df: int,
    features: NDArray,
    samples: NDArray,
    order: NDArray,
    last: NDArray,
    ranges: NDArray,
    work: NDArray,
    slopes: NDArray,
    scores: NDArray,
    covariances: NDArray,
    breadth: NDArray,
) -> None:
    """Fit each gene to the panels that lie in its range. The variants are numbered from `first`."""
    walk, usual = (samples, order, last), len(features) == 1
    for ends in last:
        usual &= ends
    for b in range(len(columns)):
        panel, v = columns[b], first + b * LANES
        store(breadth, (b * LANES,), _prepare(panel, offsets, b * LANES, walk, work))
        for g in range(len(ranges)):
            if not ranges[g, FIRST] <= v < ranges[g, STOP]:
                continue
            r, slot = residuals[g], ranges[g, FIRST_SLOT] + v - ranges[g, FIRST]
            fitted = _slopes(panel, r, responses[g], df)
            if usual:
                offset, known = load(offsets, (0, b * LANES)), (features[0], samples[at.SPREAD])
                variances, found = _in_one_pass(panel, r, fitted, offset, known, work)
                _store_score(found, 0, 0, slot, scores, covariances)
            else:
                variances = _sandwich(panel, r, fitted, walk, work)
                for k in range(len(features)):
                    for m in range(k + 1):
                        found = _score(panel, features, k, m, walk, work)
                        _store_score(found, k, m, slot, scores, covariances)
            store(slopes, (at.MAIN, slot), fitted[0])
            store(slopes, (at.CHANGE, slot), fitted[2])
            store(slopes, (at.PULL, slot), fitted[3])
            store(slopes, (at.MAIN_VARIANCE, slot), variances[0])
            store(slopes, (at.COVARIANCE, slot), variances[1])
            store(slopes, (at.CHANGE_VARIANCE, slot), variances[2])
