"""Reading what `diagnose` left. This module imports no drawing library."""

import textwrap
from pathlib import Path

import xxhash

from acmescan.report.products import DiagnoseReceipt, Diagnostics
from acmescan.results.manifest import read_manifest
from acmescan.results.records import read_record

_LABELS = {"fine": "Fine     ", "warning": "Warning  ", "unknown": "Unknown  "}


def checksum(path: Path) -> str:
    """Of a file's content. A missing file has the empty one."""
    return xxhash.xxh3_64_hexdigest(path.read_bytes()) if path.is_file() else ""


def latest_seed(folder: Path) -> int:
    """That of the folder's diagnostics, or else the default."""
    record = read_record(Diagnostics.receipt_path(folder), DiagnoseReceipt)
    return record["seed"] if record else 1


def current_diagnostics(folder: Path, seed: int = 1) -> DiagnoseReceipt | None:
    """The record, if it is of the folder's finished scan and this seed, and no file is damaged."""
    record = read_record(Diagnostics.receipt_path(folder), DiagnoseReceipt)
    if record is None or (record["job"], record["seed"]) != (read_manifest(folder)["job"], seed):
        return None
    sound = record.get("checksums") == {name: checksum(folder / name) for name in record["files"]}
    return record if sound else None


def verdict_text(record: DiagnoseReceipt) -> str:
    """The verdict, for a terminal."""
    return "\n".join(
        textwrap.fill(
            line["text"],
            100,
            initial_indent=_LABELS[line["state"]],
            subsequent_indent=" " * len(_LABELS["fine"]),
            break_long_words=False,
            break_on_hyphens=False,
        )
        for line in record.get("verdict", [])
    )
