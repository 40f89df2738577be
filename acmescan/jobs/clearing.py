"""Makes room in a folder for a new job, without harm to files that are not acmescan's."""

import shutil
from contextlib import suppress
from pathlib import Path

from acmescan.errors import InputError
from acmescan.jobs.freshness import remember
from acmescan.jobs.job import parts_in
from acmescan.jobs.product import Product
from acmescan.jobs.registry import with_dependents
from acmescan.jobs.step import Step
from acmescan.results import sealed
from acmescan.results.folder import WORK
from acmescan.results.receipt import Receipt
from acmescan.results.records import read_record


def check_unclaimed(kind: type[Step], folder: Path) -> None:
    """Refuse to start where somebody else's files have the names that the step writes."""
    if folder.exists() and not folder.is_dir():
        raise InputError("this is a file.", "Name a folder for the results.", path=folder)
    taken = [folder / name for name in kind.outputs if (folder / name).exists()]
    if kind.parts_folder:
        taken += sorted((folder / kind.parts_folder).glob("*"))
    for path in taken:
        ours = path.is_file() and sealed.is_sound(path)
        if not ours and not (folder / WORK / kind.name).exists():
            raise InputError(
                "this file is in the way, and is not acmescan's.",
                "Move it, or choose another folder.",
                path=path,
            )


def clear(kind: type[Step], folder: Path, forget: bool) -> None:
    """Remove what a step wrote, and before that the products that rest on it. Other files stay.

    The folder remembers how those products were made, unless the step is the first and `forget`
    is set.
    """
    doomed = with_dependents(kind, folder)
    remember(doomed[1:], folder, forget=forget and kind.rests_on is None)
    for each in reversed(doomed):
        _remove(each, folder)


def _remove(kind: type[Product], folder: Path) -> None:
    """Remove a product. Its plan goes last, so that an interruption leaves an unfinished job."""
    receipt, work = None, folder / WORK / kind.name
    with suppress(InputError):  # It is somebody else's file.
        receipt = read_record(kind.receipt_path(folder), Receipt)
    names = set(kind.outputs)
    if receipt is not None:
        kind.receipt_path(folder).unlink()
        names.update(receipt["files"])
    if receipt is not None or work.exists():
        for name in names:
            if (folder / name).resolve().is_relative_to(folder.resolve()):
                (folder / name).unlink(missing_ok=True)
        # A folder named after the product goes if it is now empty, as do those inside it.
        inner = {Path(name).parent for name in names if name.startswith(f"{kind.name}/")}
        for path in sorted({Path(kind.name), *inner}, reverse=True):
            with suppress(OSError):
                (folder / path).rmdir()
    if issubclass(kind, Step) and kind.parts_folder:
        for path in parts_in(folder / kind.parts_folder):
            path.unlink(missing_ok=True)
    shutil.rmtree(work, ignore_errors=True)
