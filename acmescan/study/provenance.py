"""Records which files a scan read, and finds them again for later analyses.

A file is known by a digest of its content, so a folder may be moved or copied with its inputs, and
an input that has changed is noticed.
"""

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
from acmescan.results.versions import CURRENT, Format, format_of
from acmescan.settings import FILES, ScanSettings, earlier_values, flag

_READ_WHOLE = 256 << 20
_PIECES, _PIECE = 256, 64 << 10

Digests = dict[str, str]  # keyed by a file's path, size and times when it was read


def digest(path: Path) -> str:
    """The SHA-256 that identifies a file's content.

    A file of up to 256 MiB is read whole. For a larger one, reading would take longer than a small
    scan, so only its size and 256 evenly spaced pieces count.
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
    """A file's digest. It is taken from `known` if the file is unchanged, and else added to it."""
    known, status = {} if known is None else known, path.stat()
    state = f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    if state not in known:
        known[state] = digest(path)
    return known[state]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Raise `InputError` if `path` is no regular file, or if the block fails to read it."""
    try:
        if path.exists() and not path.is_file():
            cause = "this is not a regular file."
            raise InputError(cause, "Name a file; a pipe or a folder will not do.", path=path)
        yield
    except OSError as error:
        cause = f"cannot read this file ({error.strerror})."
        raise InputError(cause, "Check the path and its permissions.", path=path) from error


def fingerprint(path: Path, folder: Path, known: Digests | None = None) -> Fingerprint:
    """A file's absolute path, its path from the result folder, its size and its digest."""
    with _reading(path):
        size, content = path.stat().st_size, _digest_once(path, known)
        return {**whereabouts(path, folder), "bytes": size, "digest": content}


def whereabouts(path: Path, folder: Path) -> Whereabouts:
    """A path in both forms. A link keeps its own name, by which its companions are found."""
    whole = path.absolute().parent.resolve() / path.name
    return {"path": str(whole), "relative": os.path.relpath(whole, folder.resolve())}


def _given(settings: ScanSettings) -> dict[str, tuple[Path, ...]]:
    """The paths that the user gave, by the name of their setting."""
    values = {role: getattr(settings, role) for role in FILES}
    return {role: v if isinstance(v, tuple) else (v,) for role, v in values.items() if v}


def _files(role: str, paths: Sequence[Path], folder_format: Format = CURRENT) -> list[Path]:
    """The files that one setting's paths stand for, such as the three of a PLINK prefix."""
    if role == "genotypes":
        return genotype_files(paths)
    if role == "kinship":
        return kinship_files(paths[0], earlier=not folder_format.kinship_rules)
    return _with_companions(paths[0])


def _with_companions(path: Path) -> list[Path]:
    """A plain file alone, or the files of a filematrix and of the one that locates its rows."""
    if not is_filematrix(path):
        return [path]
    name = path.name.removesuffix(".bmat").removesuffix(".desc.txt")
    endings = (".bmat", ".desc.txt", ".nmsrow.txt", ".nmscol.txt")
    parts = [path.with_name(name + kind + ending) for kind in ("", "_loc") for ending in endings]
    return parts[:1] + [part for part in parts[1:] if part.exists()]


def check_readable(settings: ScanSettings) -> None:
    """Raise `InputError` for any input that cannot be opened, without reading it."""
    for role, paths in _given(settings).items():
        for path in _files(role, paths):
            with _reading(path):
                path.open("rb").close()


def fingerprints(
    settings: ScanSettings, folder: Path, known: Digests | None = None
) -> Fingerprints:
    """The fingerprint of every input file, by the name of its setting."""
    given = _given(settings)
    return {k: [fingerprint(path, folder, known) for path in _files(k, given[k])] for k in given}


def arguments(settings: ScanSettings, folder: Path) -> dict[str, list[Whereabouts]]:
    """Where the paths that the user gave point to. They may be prefixes or patterns."""
    return {
        role: [whereabouts(p, folder) for p in paths] for role, paths in _given(settings).items()
    }


def stored_settings(folder: Path, manifest: Manifest, known: Digests | None = None) -> ScanSettings:
    """Rebuild the settings of a finished scan, with its input files found.

    Each input is sought first at its old path relative to the folder, and then at its old absolute
    path.

    Args:
        folder: The result folder.
        manifest: The folder's manifest.
        known: Digests that need not be computed again. It gains the new ones.

    Raises:
        InputError: An input is gone or has changed.
    """
    paths: dict[str, Any] = {}
    for role, places in manifest["arguments"].items():
        wanted = [file["digest"] for file in manifest["inputs"][role]]
        moved = [Path(os.path.normpath(folder.resolve() / place["relative"])) for place in places]
        for candidate in (moved, [Path(place["path"]) for place in places]):
            try:
                files = _files(role, candidate, format_of(manifest))
                if [_digest_once(path, known) for path in files] == wanted:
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
