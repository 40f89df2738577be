"""The names in a result folder, its JSON records, and writing files whole."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from acmescan.errors import InputError
from acmescan.version import __version__

FORMAT_VERSION = 1

PAIRS = "pairs"
GENES = "genes.parquet"
MANIFEST = "manifest.json"
EGENES = "egenes.parquet"
SIGNIFICANT_PAIRS = "significant_pairs.parquet"
MULTISNP = "multisnp.parquet"
REPORT = "report.html"
WORK = ".work"  # plans, drafts and the analyses' parts; a finished folder reads without it

_MANIFEST_KEYS = {"job", "settings", "inputs", "arguments", "counts", "warnings", "parts"}

Record = dict[str, Any]


def receipt_path(folder: Path, step: str) -> Path:
    """The record that a step writes last. Its "files" lists the step's other outputs."""
    return folder / (MANIFEST if step == "scan" else f"{step}.json")


@contextmanager
def draft(target: Path, drafts: Path | None = None) -> Iterator[Path]:
    """A new path to write, in `drafts` or beside `target`, which replaces `target` on success."""
    path = (drafts or target.parent) / f".{target.name}.{os.urandom(6).hex()}.tmp"
    try:
        yield path
        path.replace(target)
    finally:
        path.unlink(missing_ok=True)


def stamped(record: Record) -> Record:
    """The record behind the format and program versions."""
    return {"format_version": FORMAT_VERSION, "program_version": __version__} | record


def write_record(path: Path, record: Record) -> None:
    """Write a record whole, for people to read too."""
    with draft(path) as temporary:
        temporary.write_text(json.dumps(stamped(record), indent=1) + "\n")


def read_record(path: Path) -> Record | None:
    """A record of ours, or None if there is no such file."""
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        record = None
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or (
        version <= FORMAT_VERSION and "program_version" not in record
    ):
        raise damaged_record(path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"these results have format version {version}, and acmescan {__version__} reads "
            f"versions up to {FORMAT_VERSION}.",
            f"Upgrade to the acmescan that wrote them ({record.get('program_version')}) or newer.",
            path=path,
        )
    return dict(record)


def damaged_record(path: Path) -> InputError:
    """The error for a record that cannot be used."""
    return InputError(
        "this file is damaged, or was not written by acmescan.",
        "If it is acmescan's, delete it and run the command that made it again; finished work "
        "is kept. Otherwise choose another folder.",
        path=path,
    )


def read_manifest(folder: Path) -> Record:
    """The manifest of a finished scan."""
    if (manifest := read_record(folder / MANIFEST)) is not None:
        if not manifest.keys() >= _MANIFEST_KEYS:
            raise damaged_record(folder / MANIFEST)
        return manifest
    if (folder / WORK).is_dir():
        raise InputError(
            f"the scan is not finished: there is no {MANIFEST}.",
            f"`acmescan status {folder}` says what is missing.",
            path=folder,
        )
    raise InputError(
        "there are no acmescan results here.",
        "Name the folder that `acmescan scan` was given as --out.",
        path=folder,
    )
