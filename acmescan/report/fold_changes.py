"""Gives page.py the wording of a fold change, which findings.py defines."""

from acmescan.report.findings import effect_in_words

__all__ = ["effect_in_words"]
