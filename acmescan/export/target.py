"""Guards the writing of a file that the user has named, so that no result or input is lost."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from acmescan.errors import InputError
from acmescan.jobs.registry import all_products
from acmescan.results.folder import PAIRS, draft
from acmescan.results.reader import Results


@contextmanager
def target(path: Path, *sources: Results) -> Iterator[Path]:
    """Give a temporary path, which replaces `path` if the block succeeds.

    Args:
        path: The file to write.
        sources: The scans that are being read.

    Raises:
        InputError: The path cannot be written, or is an input or a result of one of the scans.
    """
    resolved, remedy = path.resolve(), "Give another --out."
    if path.exists() and not path.is_file():
        raise InputError("this is not a regular file.", "Give --out a file name.", path=path)
    for results in sources:
        folder = results.folder.resolve()
        inputs = (file for files in results.manifest["inputs"].values() for file in files)
        places = [place for file in inputs for place in (file["path"], file["relative"])]
        is_input = resolved in {(folder / place).resolve() for place in places}
        if is_input or _is_registered(resolved, folder):
            raise InputError(f"the scan in {results.folder} needs this file.", remedy, path=path)
        if resolved.is_relative_to(folder / PAIRS):
            raise InputError(f"{PAIRS}/ is for the scan's parts alone.", remedy, path=path)
    try:
        resolved.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=resolved.parent).close()  # Fail now, and not after a long export.
    except OSError as error:
        raise InputError(f"cannot write here ({error.strerror}).", remedy, path=path) from error
    with draft(resolved) as temporary:
        yield temporary


def _is_registered(resolved: Path, folder: Path) -> bool:
    """Whether a resolved path is where any product keeps its receipt or an output."""
    linked = {Path(entry).resolve() for entry in os.scandir(folder) if entry.is_symlink()}
    if not resolved.is_relative_to(folder) and resolved not in linked:
        return False  # This spares the usual case the time of importing every product.
    for kind in all_products():
        files = [kind.receipt_path(folder), *(folder / name for name in kind.outputs)]
        if resolved in {path.resolve() for path in files}:
            return True
    return False
