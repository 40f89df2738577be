"""Fits the ACME model to every gene-variant pair.

For a sample with s copies of the minor allele, the model is

    y = ln(beta0 + beta1 s) + covariates + noise

With w = s / max(s), which runs from 0 to 1, this is an intercept, the covariates, and

    f = ln(1 + w (e^phi - 1))

The only nonlinear parameter is phi, the log fold change from w = 0 to w = 1. Let P be the
projection that removes the intercept and the covariates, r = Py, and SST = |r|^2. The fit minimises
SSE = |r - Pf|^2, or equally maximises

    gain = SST - SSE = 2 f'r - |Pf|^2

If f is a combination of a few fixed columns, then |Pf|^2 follows from a *description* of the
variant that serves every gene, and f'r from a few sums over the variant's carriers. The search for
phi then never visits the samples, which is what makes a scan fast. With correlated errors the P_V
of errors/projection.py takes the place of P, and means are those of generalised least squares.

The modules, from the top down:

- `tile` is the interface. It hands each variant to one of two engines, which `engine` defines.
- `calls` is the engine for hard calls, and `call_sums` takes its sums.
- `series` is the engine for dosages, `dosage_sums` takes its sums, and `exact` redoes the fits that
  it leaves in doubt.
- `search_kernels` has the one-dimensional searches that both engines fall back on.
- `estimates` turns the raw fits into the reported columns.
- `rows` keeps track of which fit belongs to which pair.

Each derivation opens the NAME_kernels.py that implements it.
"""
