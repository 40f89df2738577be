"""Recording a scan's settings and inputs, and finding them again."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from acmescan.errors import InputError
from acmescan.inputs.design.kinship import kinship_files
from acmescan.inputs.genotypes import genotype_files
from acmescan.inputs.tables.filematrix import is_filematrix
from acmescan.results.manifest import Manifest, Whereabouts
from acmescan.results.receipt import Fingerprint, Fingerprints
from acmescan.settings import FILES, ScanSettings, earlier_values, flag

_READ_WHOLE = 256 << 20
_PIECES, _PIECE = 256, 64 << 10

Digests = dict[str, str]  # of files, each by its path, size and times when it was read


def digest(path: Path) -> str:
    """SHA-256 of a file up to 256 MiB; of a larger one's size and 256 evenly spaced pieces.

    It depends on neither the name nor the times, so it survives copying.
    """
    size = path.stat().st_size
    with path.open("rb", buffering=0) as file:
        if size <= _READ_WHOLE:
            return hashlib.file_digest(file, "sha256").hexdigest()
        hashed = hashlib.sha256(str(size).encode())
        for k in range(_PIECES):
            hashed.update(os.pread(file.fileno(), _PIECE, (size - _PIECE) * k // (_PIECES - 1)))
        return hashed.hexdigest()


def _digest_once(path: Path, known: Digests | None) -> str:
    """A file is not read again while it is as `known` has it. `known` gains the others."""
    if known is None:
        return digest(path)
    status = path.stat()
    state = f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    if state not in known:
        known[state] = digest(path)
    return known[state]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Refuse what is no regular file, or turns out to be unreadable."""
    try:
        if path.exists() and not path.is_file():
            cause = "this is not a regular file."
            raise InputError(cause, "Name a file; a pipe or a folder will not do.", path=path)
        yield
    except OSError as error:
        cause = f"cannot read this file ({error.strerror})."
        raise InputError(cause, "Check the path and its permissions.", path=path) from error


def fingerprint(path: Path, folder: Path, known: Digests | None = None) -> Fingerprint:
    """Where a file is, also as seen from the result folder, and what it holds."""
    with _reading(path):
        where, size = _whereabouts(path, folder), path.stat().st_size
        content = _digest_once(path, known)
    return Fingerprint(path=where["path"], relative=where["relative"], bytes=size, digest=content)


def _whereabouts(path: Path, folder: Path) -> Whereabouts:
    whole = path.absolute().parent.resolve() / path.name
    return {"path": str(whole), "relative": os.path.relpath(whole, folder.resolve())}


def _given(settings: ScanSettings) -> dict[str, tuple[Path, ...]]:
    values = {role: getattr(settings, role) for role in FILES}
    return {role: v if isinstance(v, tuple) else (v,) for role, v in values.items() if v}


def input_files(settings: ScanSettings) -> dict[str, list[Path]]:
    """Every file that each option stands for."""
    return {role: _files(role, paths) for role, paths in _given(settings).items()}


def _files(role: str, paths: Sequence[Path]) -> list[Path]:
    if role == "genotypes":
        return genotype_files(paths)
    return kinship_files(paths[0]) if role == "kinship" else _with_companions(paths[0])


def _with_companions(path: Path) -> list[Path]:
    """A file; or the parts of a filematrix, and of the one that locates its rows."""
    if not is_filematrix(path):
        return [path]
    name = path.name.removesuffix(".bmat").removesuffix(".desc.txt")
    endings = (".bmat", ".desc.txt", ".nmsrow.txt", ".nmscol.txt")
    parts = [path.with_name(name + kind + ending) for kind in ("", "_loc") for ending in endings]
    return parts[:1] + [part for part in parts[1:] if part.exists()]


def check_readable(settings: ScanSettings) -> None:
    """Refuse the files that `fingerprints` would, without reading any."""
    for paths in input_files(settings).values():
        for path in paths:
            with _reading(path):
                path.open("rb").close()


def fingerprints(
    settings: ScanSettings, folder: Path, known: Digests | None = None
) -> Fingerprints:
    """The fingerprints of `input_files`."""
    files = input_files(settings)
    return {role: [fingerprint(path, folder, known) for path in files[role]] for role in files}


def arguments(settings: ScanSettings, folder: Path) -> dict[str, list[Whereabouts]]:
    """The paths as they were given: prefixes and patterns too."""
    return {
        role: [_whereabouts(p, folder) for p in paths] for role, paths in _given(settings).items()
    }


def stored_settings(folder: Path, manifest: Manifest, known: Digests | None = None) -> ScanSettings:
    """The settings of a finished scan, with its inputs found and known to be unchanged.

    Each is sought where it was relative to the folder, and then where it was.
    """
    paths: dict[str, Any] = {}
    for role, places in manifest["arguments"].items():
        wanted = [file["digest"] for file in manifest["inputs"][role]]
        moved = [Path(os.path.normpath(folder.resolve() / place["relative"])) for place in places]
        for candidate in (moved, [Path(place["path"]) for place in places]):
            try:
                if [_digest_once(path, known) for path in _files(role, candidate)] == wanted:
                    paths[role] = tuple(candidate) if role == "genotypes" else candidate[0]
                    break
            except (OSError, InputError):
                continue
        else:
            raise InputError(
                f"the scan in {folder} read this as {flag(role)}, and it is gone or has changed.",
                f"Put it back here or at {moved[0]}, or scan again.",
                path=places[0]["path"],
            )
    return ScanSettings(**(earlier_values() | manifest["settings"]), **paths)
