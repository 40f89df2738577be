"""The rows of the interaction kernels' buffers, as in `layouts`. It must not import Numba."""

# A variant's columns, (panels, rows, samples, LANES): its centred dosage s, the centred s (2 - s)
# that lets the main effect bend, and from PRODUCTS on s times each feature of the context.
DOSAGE, BEND, PRODUCTS = range(3)

# A variant's called values, (rows, variants). With t = s - 1 these are the means of t and of
# 1 - t^2, and from SIDES on the copies of the rarer allele on each side of the context.
MEAN_T, MEAN_BEND, SIDES = range(3)

# What the covariates leave of a variant, (SHAPE_ROWS, variants).
(
    DOSAGE_SIZE,  # the length of DOSAGE
    KAPPA,  # the slope of BEND on DOSAGE
    DRIFT,  # the slope of the first product on DOSAGE
    APART,  # 1 if every product is apart from the covariates, DOSAGE and BEND; else 0
    SHAPE_ROWS,
) = range(5)

# What the test knows of a sample, (SAMPLE_ROWS, samples). LEFT is 1 - leverage, SPREAD its root.
LEFT, SPREAD, SAMPLE_ROWS = range(3)

# The scratch of one vector of variants, (WORK_ROWS, samples, LANES). The first two make up for
# the leverage of a sample without and with the first product. OFFSET is what a PULL of 1 adds to
# the residuals, and CLIPPED holds one gene's.
NULL_BOOST, FULL_BOOST, OFFSET, CLIPPED, WORK_ROWS = range(5)

# A pair's least-squares slopes on DOSAGE and on the first product, and their sandwich covariance,
# (SLOPE_ROWS, slots). PULL is the square of the responses' slope on DOSAGE.
MAIN, CHANGE, MAIN_VARIANCE, COVARIANCE, CHANGE_VARIANCE, PULL, SLOPE_ROWS = range(7)

# The two estimates of the scores' covariance, (2, features, features, slots).
SANDWICH, SHUFFLED = range(2)
