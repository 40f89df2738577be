"""The statistics that a scan computes for each pair, one object for each.

A statistic owns its columns, their types, its fit and its gene-level tally. The scan, the schema
and the exports loop over the list that `results.schema.scan_statistics` gives. `base` defines the
interface, and CONTRIBUTING.md says how to add a statistic.
"""
