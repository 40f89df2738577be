"""PLINK's sample tables."""

from pathlib import Path

from acmescan.inputs.genotypes.shared import check_samples
from acmescan.notes import Notes


def read_samples(path: Path, notes: Notes) -> list[str]:
    """The IIDs of a .psam or .fam file."""
    rows = [line.split() for line in path.read_text().splitlines() if line.strip()]
    column = int(rows[0][0] != "#IID")
    return check_samples([row[column] for row in rows if row[0][0] != "#"], path)
