"""Reads the small tables that go with a study, all by one set of rules.

A side table gives something for each of some samples or genes: a donor, a library size, a weight, a
context, covariates, a group or a variant. A plain list is a side table of one column.

`ids` recognises the study's IDs, `layout` finds the cells under any titles and header, `roles` says
what a column's name means, and `table.SideTable` chooses the columns. The readers of the options
only say which roles they want.
"""
