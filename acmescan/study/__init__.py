"""An opened study, from which the scan and the later analyses take their genes and variants.

Start at `stream`. It reads variants as a `block` at a time, applies the `filters`, and pairs them
with genes through `windows`. `loci` gives the same pairs gene by gene. `provenance` finds a
finished scan's input files again, and `sharing` hands the inputs to the tasks of a job array.
"""
