"""Credible sets for the eGenes of a scan, with the joint fold changes of their leads."""
