"""The names of the files in a result folder, and how to write a file all or not at all."""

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
COLOC = "coloc"  # a folder, with the table of each GWAS
REPORT = "report.html"
COMBINED = "combined"  # beside the folders of a run's contexts, for the results over all of them
# A combined folder has these two files, besides GENES and REPORT.
CONTEXTS = "contexts.parquet"
COMBINE_RECEIPT = "combine.json"
WORK = ".work"  # plans, drafts and the analyses' parts; a finished folder reads without it


def is_combined(folder: Path) -> bool:
    """Whether the folder holds the results of `combine`, and not those of a scan."""
    return (folder / COMBINE_RECEIPT).is_file() and not (folder / MANIFEST).exists()


@contextmanager
def draft(target: Path, drafts: Path | None = None) -> Iterator[Path]:
    """Give a temporary path to write, and rename that file to `target` if no error is raised.

    Readers therefore never see half a file. The temporary file lies in the folder `drafts`, or
    else beside the target.
    """
    path = (drafts or target.parent) / f".{target.name}.{os.urandom(6).hex()}.tmp"
    try:
        yield path
        path.replace(target)
    finally:
        path.unlink(missing_ok=True)
