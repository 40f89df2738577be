"""The names in a result folder, and writing files whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PAIRS = "pairs"
GENES = "genes.parquet"
MANIFEST = "manifest.json"
EGENES = "egenes.parquet"
SIGNIFICANT_PAIRS = "significant_pairs.parquet"
MULTISNP = "multisnp.parquet"
CREDIBLE_SETS = "credible_sets.parquet"
BAYES_FACTORS = "bayes_factors.parquet"
REPORT = "report.html"
WORK = ".work"  # plans, drafts and the analyses' parts; a finished folder reads without it


@contextmanager
def draft(target: Path, drafts: Path | None = None) -> Iterator[Path]:
    """A new path to write, in `drafts` or beside `target`, which replaces `target` on success."""
    path = (drafts or target.parent) / f".{target.name}.{os.urandom(6).hex()}.tmp"
    try:
        yield path
        path.replace(target)
    finally:
        path.unlink(missing_ok=True)
