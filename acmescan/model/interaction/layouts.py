"""The names of the rows in the buffers of `sums` and its kernels. It must not import Numba.

A panel holds LANES variants side by side, and a slot is one pair's place in the outputs.
"""

SIDE_BY_SIDE = 3  # The covariates that `project` takes at a time. Its loops spell out this many.

# A variant's regression columns, (panels, rows, samples, LANES). DOSAGE is the centred dosage s.
# BEND is the centred s (2 - s), which gives heterozygotes a mean of their own. The rows from
# PRODUCTS on are DOSAGE times each feature of the context.
DOSAGE, BEND, PRODUCTS = range(3)

# A summary of a variant's called values, (rows, variants). With t = s - 1, the first two rows are
# the means of t and of 1 - t^2. The rows from SIDES on count the copies of the rarer allele on each
# side of the context.
MEAN_T, MEAN_BEND, SIDES = range(3)

# What the covariates leave of a variant, (SHAPE_ROWS, variants).
(
    DOSAGE_SIZE,  # the length of DOSAGE
    KAPPA,  # the slope of BEND on DOSAGE
    DRIFT,  # the slope of the first product on DOSAGE
    APART,  # 1 if the covariates, DOSAGE and BEND leave something of every product; else 0
    SHAPE_ROWS,
) = range(5)

# What the test knows of a sample, (SAMPLE_ROWS, samples). LEFT is 1 - leverage, SPREAD its root.
LEFT, SPREAD, SAMPLE_ROWS = range(3)

# Scratch space for one panel, (WORK_ROWS, samples, LANES). The two BOOSTs are 1 / sqrt(1 -
# leverage), in the fits without and with the first product. OFFSET is what a PULL of 1 adds to the
# residuals. CLIPPED holds the clipped residuals of the gene in hand.
NULL_BOOST, FULL_BOOST, OFFSET, CLIPPED, WORK_ROWS = range(5)

# A pair's least-squares slopes on DOSAGE (MAIN) and on the first product (CHANGE), and their
# sandwich covariance, (SLOPE_ROWS, slots). PULL is the square of the responses' slope on DOSAGE,
# with which the test puts back what `damping.Damped` describes.
MAIN, CHANGE, MAIN_VARIANCE, COVARIANCE, CHANGE_VARIANCE, PULL, SLOPE_ROWS = range(7)

# The two estimates of the scores' covariance, (2, features, features, slots).
SANDWICH, SHUFFLED = range(2)
