"""What each row or column of the kernels' buffers holds. A group's last name is its length.

With s the minor dosage and w = s / max(s), the model is f = ln(1 + w (e^phi - 1)). P removes the
covariates, and r = Py. With correlated errors P_V takes its place, and means are those of GLS.
"""

import numpy as np

BLOCK = 1024  # samples summed at a time, so that their rows of a panel stay in the cache
STRIDE = 64  # variants fitted to every gene before the next, so that their sums stay in the cache
CHUNK = 32  # rotated coordinates squared at a time, so that they stay in the cache
GROUP = 4  # sums held in registers side by side
TERMS = 6  # Chebyshev terms that stand in for ln(1 + eta s) on dosages

STATUSES = ("ok", "extrapolated", "collinear", "boundary", "not_converged")
OK, EXTRAPOLATED, COLLINEAR, BOUNDARY, NOT_CONVERGED = range(5)

COLLINEAR_SHARE = 1e-8  # of a variant's variance: if the covariates leave less, it is collinear
PHI_LIMIT = 40.0  # a minimum beyond this fold change (2e17) counts as on the boundary
LARGEST_FOLD = 100.0  # where a fold change without the pseudocount is capped
NEAR = 5.0  # up to this normal deviate, a short polynomial gives a p-value

# How far towards each end of a profile interval its path has points, from the fit itself on.
PATH_SHARES = np.sin(np.linspace(0, np.pi / 2, 9))

# Where a dosage fit looks for a rival minimum before it trusts its series.
WATCH_PHI = np.concatenate([np.arange(-4.5, -0.75, 0.5), np.arange(1.0, 4.75, 0.5)])
WATCH_RHO = np.tanh(WATCH_PHI / 4)

# Raw fits, (RAW_ROWS, slots).
(
    PHI,
    GAIN,  # SST - SSE
    CURVATURE,  # half of SSE''(phi)
    MEAN_F,
    MEAN_SLOPE,  # of f in phi
    CODE,  # a status, or for a while one of the two below
    LINEAR,  # w'r
    BOUND,  # the log-ANCOVA gain; hard calls only
    RAW_ROWS,
) = range(9)
TO_REFINE, TO_SEARCH = -1, -2

# Where each pair's numbers are, (INDEX_ROWS, pairs).
GENE, VARIANT, SLOT, INDEX_ROWS = range(4)

# The run of patterns that each gene is fitted to, (genes, RANGE_COLUMNS).
FIRST, STOP, FIRST_SLOT, RANGE_COLUMNS = range(4)

# A variant's called values, (SUMMARY_ROWS, variants). FRACTIONAL is 1 if any is not whole.
CALLED, TOTAL, LOW, HIGH, FRACTIONAL, SUMMARY_ROWS = range(6)

# The classes of a hard call. Without minor homozygotes, the heterozygotes are on top.
MIDDLE, TOP, MISSING, CLASSES = range(4)

# A pattern's base, or -1, and its stretches in the list of changes, (patterns, LINK_COLUMNS).
BASE, CHANGES_START, CHANGES_STOP, MISSING_STOP, LINK_COLUMNS = range(5)

# What a fit to hard calls knows of a pattern, (CALL_ROWS, patterns). `calls` has the symbols.
(
    LINEAR_SS,  # a
    LINEAR_WEIGHT,  # 1 / a, or 0 if collinear
    REST_WEIGHT,  # 1 / d, or 0 without three classes
    KAPPA,
    REST_SS,  # d
    LEAST_SS,  # q
    MEAN_W,
    MEAN_HET,
    CALL_ROWS,
) = range(9)

# How a variant's dosages become w = |s - ZERO| / RANGE, (variants, SCALE_COLUMNS).
ZERO, RANGE, COUNT_CALLED, ROW, SCALE_COLUMNS = range(5)

# A dosage's carriers have exactly one minor allele, exactly two, or any other value, a missing one
# included. They are listed by variant, then by block of samples, then by kind, and `starts`
# (variants, blocks KINDS + 1) says where each list begins.
ONE, TWO, OTHER, KINDS = range(4)

# What a fit to dosages knows of a variant, (DOSAGE_ROWS, variants). These are where runs start.
COST = 0  # the coefficients of |Pf|^2 for rho^1 to rho^(2 TERMS)
MEANS = COST + 2 * TERMS  # of the TERMS columns
LEFT_OUT = MEANS + TERMS  # the size of the first term left out
BARRIERS = LEFT_OUT + 1  # the least that |Pf|^2 can be around each of WATCH_PHI
DOSAGE_ROWS = BARRIERS + len(WATCH_PHI)

# A sample's block: where it starts among the members, its size, and where the sample's row of its
# eigenvectors starts, (samples, PLACE_COLUMNS).
START, SIZE, OFFSET, PLACE_COLUMNS = range(4)

# The scratch of a fit over the samples, (WORK_ROWS, samples).
F, F_SLOPE, F_BEND, W, R, WORK_ROWS = range(6)

# What the fits know of a gene, (GENE_ROWS, genes).
(
    SST,  # NaN where the covariates leave nothing to explain
    MEAN_Y,
    MEAN_VARIANCE,  # that of MEAN_Y, over that of the errors
    NULL_VARIANCE,  # SST / df
    OUTLIER_GAIN,  # the most that one outlier could gain past the last of WATCH_PHI
    GENE_ROWS,
) = range(6)

# The reported columns, (EFFECT_ROWS, pairs) and (TEST_ROWS, pairs). CAUCHY is cot(pi p).
BETA0, BETA1, ETA, ETA_SE, LOG2_AFC, LOG2_AFC_SE, EFFECT_ROWS = range(7)
F_STAT, PVALUE, NEG_LOG10_P, CAUCHY, TEST_ROWS = range(5)

# The robust test, (ROBUST_ROWS, pairs); its z has an array of its own.
ROBUST_F, ROBUST_PVALUE, ROBUST_CAUCHY, ROBUST_ROWS = range(4)

# Points along a pair's profile interval, (PATH_ROWS, pairs, points). RISE is that of SSE.
PATH_PHI, PATH_RISE, PATH_MEAN_F, PATH_ROWS = range(4)

# The rivals' columns, each (3, pairs).
SLOPE, SLOPE_SE, SLOPE_PVALUE = range(3)
ANCOVA_PVALUE, LINEAR_MISFIT_PVALUE, ACME_MISFIT_PVALUE = range(3)

# A table of `significance.pvalues`. Its near coefficients come first, and the far ones from the
# place that FAR_START holds.
DF, REACH, FAR_START, COEFFICIENTS = range(4)

# A gene's running totals, (genes, TALLY_COLUMNS).
ROWS_SEEN, TESTS_SEEN, CAUCHY_SUM, LARGEST, TALLY_COLUMNS = range(5)
