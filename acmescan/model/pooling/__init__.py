"""The statistics of several contexts, such as tissues or cohorts, which may share donors.

`evidence` pools the contexts' tests of a gene's variants, and picks the gene's lead. `folds` pools
the contexts' fold changes at that lead, and tests whether they differ. Both take the correlation
between contexts for each gene apart, since a donor's tissues are alike in some genes and not in
others.
"""
