"""The statistics: arrays in, arrays out. Nothing here knows an input file or an option.

Each subpackage is one subject. Start with `arrays.fit_pairs`, which takes the steps of a scan in
one function: `errors` removes the covariates, `variants` summarises the genotypes, and `acme` fits
every pair. The other modules at this level are shared by the subjects.
"""
