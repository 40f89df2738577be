"""Writing a file that the user has named."""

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
    """A draft that replaces `path` on success, unless that would harm a scan or its inputs."""
    whole, remedy = path.resolve(), "Give another --out."
    if path.exists() and not path.is_file():
        raise InputError("this is not a regular file.", "Give --out a file name.", path=path)
    for results in sources:
        folder = results.folder.resolve()
        inputs = (file for files in results.manifest["inputs"].values() for file in files)
        places = [place for file in inputs for place in (file["path"], file["relative"])]
        is_input = whole in {(folder / place).resolve() for place in places}
        if is_input or _is_registered(whole, folder):
            raise InputError(f"the scan in {results.folder} needs this file.", remedy, path=path)
        if whole.is_relative_to(folder / PAIRS):
            raise InputError(f"{PAIRS}/ is for the scan's parts alone.", remedy, path=path)
    try:
        whole.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=whole.parent).close()
    except OSError as error:
        raise InputError(f"cannot write here ({error.strerror}).", remedy, path=path) from error
    with draft(whole) as temporary:
        yield temporary


def _is_registered(whole: Path, folder: Path) -> bool:
    """Whether a resolved path is a receipt or an output of any step, run or not, in the folder."""
    linked = {Path(entry).resolve() for entry in os.scandir(folder) if entry.is_symlink()}
    if not whole.is_relative_to(folder) and whole not in linked:
        return False  # without the time that importing every step takes
    for kind in all_products():
        files = [kind.receipt_path(folder), *(folder / name for name in kind.outputs)]
        if whole in {path.resolve() for path in files}:
            return True
    return False
