"""Names the rows of the buffers that `means` shares with its kernels. It must not import Numba."""

# What kind of values a gene has, which decides how their variance follows their mean.
COUNTS, NORMALISED, LOGARITHMS = range(3)

# What a fit knows of each sample, (SAMPLE_ROWS, genes, samples).
(
    VALUE,  # x, or its logarithm for LOGARITHMS
    LOG_LEVEL,  # Z gamma
    FACTOR,  # m, by which the genotypes multiply the mean
    UNCERTAINTY,  # the variance of m over m^2, where a genotype is missing or imputed
    WEIGHT,  # mu^2 / Var x, the precision of the sample's log mean
    RESIDUAL,  # the Pearson residual, after bounding
    COUNTING_SHARE,  # c / (mu + c), the share of the variance that is counting noise
    BOUNDED_AT,  # the bound over mu where the residual was bounded, and otherwise 0
    LEVERAGE,  # that of the covariates
    SAMPLE_ROWS,
) = range(10)

# What a fit knows of each gene, (genes, GENE_COLUMNS). GAIN is the squared length of the last step
# that was proposed, in standard errors.
PHI, C, GAIN, GENE_COLUMNS = range(4)

# The scratch of one gene's fit, (WORK_ROWS, samples).
REFERENCE, PULL, LEVEL_STEP, MOVE, LAST_MOVE, WEIGHTED, EXPLAINED, WORK_ROWS = range(8)
