"""What the readers of several genotype formats share.

Every format yields the same two things, the descriptions of its records (descriptions.py) and their
values (values.py), and batches.py makes batches of them. Formats that list all their variants up
front keep that list as `Sites` (sites.py) and are read through listed.py.
"""
