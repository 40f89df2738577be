"""The models that `scan --compare` fits beside ACME.

`compare` fits them all and names their columns. `mcc` holds the moment-corrected correlation.
"""
