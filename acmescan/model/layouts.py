"""Names the rows and columns of the arrays that kernels and their wrappers share.

A kernel takes only plain arrays, so a record is a row or a column with a number. Modules import
this one as `at`, and write `raw[at.GAIN]`. In each group of names the last is the group's length.
The symbols (w, f, phi, P, r, SSE and the gain) are defined in acme/__init__.py.
"""

import numpy as np

# The first three sizes keep the data of an inner loop in the CPU's cache.
BLOCK = 1024  # The samples whose rows of a panel are summed at a time.
STRIDE = 64  # The variants that are fitted to every gene before the next variants are.
CHUNK = 32  # The rotated coordinates that are squared at a time.
GROUP = 4  # The sums that are held in registers side by side. The loops spell out this many.
TERMS = 6  # The Chebyshev terms that stand in for f on dosages. The loops spell out this many.

# A fit's status, as it is reported and as the kernels code it. From BOUNDARY on there is no
# estimate.
STATUSES = ("ok", "extrapolated", "collinear", "boundary", "not_converged")
OK, EXTRAPOLATED, COLLINEAR, BOUNDARY, NOT_CONVERGED = range(5)

COLLINEAR_SHARE = 1e-8  # A variant is collinear if the covariates leave less of its variance.
PHI_LIMIT = 40.0  # A minimum beyond this |phi|, a fold change of 2e17, counts as on the boundary.
LARGEST_FOLD = 100.0  # Taking the pseudocount out may raise a fold change to this at most.
NEAR = 5.0  # Up to this normal deviate, a short polynomial gives a p-value.

# The values of phi at which a dosage fit looks for a rival minimum before it trusts its series.
WATCH_PHI = np.concatenate([np.arange(-4.5, -0.75, 0.5), np.arange(1.0, 4.75, 0.5)])
WATCH_RHO = np.tanh(WATCH_PHI / 4)

# Raw fits, (RAW_ROWS, slots): what the engines find, and `estimates` turns into columns.
(
    PHI,  # the estimate
    GAIN,  # SST - SSE
    CURVATURE,  # half of SSE''(phi)
    MEAN_F,  # the mean of f over the samples, which beta0 needs
    MEAN_SLOPE,  # the mean of df/dphi
    CODE,  # a status; between `series.fit` and `exact.finish` also TO_REFINE or TO_SEARCH
    LINEAR,  # w'r
    BOUND,  # the log-ANCOVA gain; hard calls only
    RAW_ROWS,
) = range(9)
TO_REFINE, TO_SEARCH = -1, -2

# Each pair's gene, variant and column of the raw fits, (INDEX_ROWS, pairs).
GENE, VARIANT, SLOT, INDEX_ROWS = range(4)

# A gene's range: the patterns from FIRST up to STOP, whose fits go to the slots from FIRST_SLOT on,
# (genes, RANGE_COLUMNS).
FIRST, STOP, FIRST_SLOT, RANGE_COLUMNS = range(4)

# Summaries of a variant's called values, (SUMMARY_ROWS, variants). FRACTIONAL is 1 if any of the
# values is not whole.
CALLED, TOTAL, LOW, HIGH, FRACTIONAL, SUMMARY_ROWS = range(6)

# The classes of a hard call other than the major homozygote. TOP has w = 1 and MIDDLE has w = 1/2,
# so without minor homozygotes the heterozygotes are TOP.
MIDDLE, TOP, MISSING, CLASSES = range(4)

# How a pattern's sums follow from an earlier pattern's, (patterns, LINK_COLUMNS): that base or -1,
# and where the pattern's changes and then its missing calls lie in the list of changes.
BASE, CHANGES_START, CHANGES_STOP, MISSING_STOP, LINK_COLUMNS = range(5)

# The description of a pattern of hard calls, (CALL_ROWS, patterns), in the symbols of
# acme/calls_kernels.py.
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

# A variant's scale, (variants, SCALE_COLUMNS). Its ALT dosages are the row ROW of the genotypes,
# COUNT_CALLED of them are not missing, and w = |dosage - ZERO| / RANGE.
ZERO, RANGE, COUNT_CALLED, ROW, SCALE_COLUMNS = range(5)

# A dosage's carriers have exactly one minor allele, exactly two, or any other value, a missing one
# included. They are listed by variant, then by block of samples, then by kind, and `starts`
# (variants, blocks KINDS + 1) says where each list begins.
ONE, TWO, OTHER, KINDS = range(4)

# The description of a variant with dosages, (DOSAGE_ROWS, variants). Each name is the first of a
# run of rows. acme/series_kernels.py has the symbols.
COST = 0  # the coefficients of |Pf|^2 for rho^1 to rho^(2 TERMS)
MEANS = COST + 2 * TERMS  # the means of the TERMS columns B
LEFT_OUT = MEANS + TERMS  # the size of the first column left out, relative to B_1
BARRIERS = LEFT_OUT + 1  # the least that |Pf|^2 can be around each of WATCH_PHI
DOSAGE_ROWS = BARRIERS + len(WATCH_PHI)

# A sample's block of relatives, (samples, PLACE_COLUMNS): where the block starts among the members,
# its size, and where the sample's row of the block's eigenvectors starts.
START, SIZE, OFFSET, PLACE_COLUMNS = range(4)

# The scratch of a fit over the samples, (WORK_ROWS, samples): each carrier's f, the first and
# second derivatives of f in phi, w and r.
F, F_SLOPE, F_BEND, W, R, WORK_ROWS = range(6)

# What the fits know of a gene, (GENE_ROWS, genes).
(
    SST,  # y'r, or NaN where the covariates leave nothing to explain
    MEAN_Y,
    MEAN_VARIANCE,  # the variance of MEAN_Y, over the variance of the errors
    NULL_VARIANCE,  # SST / df
    OUTLIER_GAIN,  # the most that one outlier could gain past the last of WATCH_PHI
    GENE_ROWS,
) = range(6)

# The reported columns, (EFFECT_ROWS, pairs) and (TEST_ROWS, pairs). CAUCHY is cot(pi p), the pair's
# term in the Cauchy combination of its gene's p-values.
BETA0, BETA1, ETA, ETA_SE, LOG2_AFC, LOG2_AFC_SE, EFFECT_ROWS = range(7)
F_STAT, PVALUE, NEG_LOG10_P, CAUCHY, TEST_ROWS = range(5)

# The robust test, (ROBUST_ROWS, pairs). Its z may be single precision, so it has its own array.
ROBUST_F, ROBUST_PVALUE, ROBUST_CAUCHY, ROBUST_ROWS = range(4)

# The columns of the linear rival and of ANCOVA, each (3, pairs).
SLOPE, SLOPE_SE, SLOPE_PVALUE = range(3)
ANCOVA_PVALUE, LINEAR_MISFIT_PVALUE, ACME_MISFIT_PVALUE = range(3)

# A table of significance/pvalues.py. The coefficients for z up to NEAR begin at COEFFICIENTS, and
# those for larger z at the index that FAR_START holds. REACH is the largest ln(1 + z) covered.
DF, REACH, FAR_START, COEFFICIENTS = range(4)

# A gene's running totals, (genes, TALLY_COLUMNS): its pairs, those of them with a test, the sum of
# their CAUCHY terms, and their largest test statistic.
ROWS_SEEN, TESTS_SEEN, CAUCHY_SUM, LARGEST, TALLY_COLUMNS = range(5)
