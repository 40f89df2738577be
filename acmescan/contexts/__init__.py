"""`acmescan run` over several contexts: tissues, cell types, conditions or cohorts.

Each context is an ordinary study with an ordinary result folder, so nothing below this package
knows that there are several. `paths` finds the contexts and their files, `running` takes them in
turn and then combines them, and `chain` does the same as a chain of Slurm jobs.
"""
