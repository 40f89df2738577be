"""Writing a file that the user names."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from acmescan.errors import InputError
from acmescan.results import folder as names
from acmescan.results.reader import Results

_OURS = (names.GENES, names.MANIFEST, names.EGENES, names.SIGNIFICANT_PAIRS, names.MULTISNP)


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
        if whole in {(folder / place).resolve() for place in (*places, *_OURS)}:
            raise InputError(f"the scan in {results.folder} needs this file.", remedy, path=path)
        if whole.is_relative_to(folder / names.PAIRS):
            raise InputError(f"{names.PAIRS}/ is for the scan's shards alone.", remedy, path=path)
    try:
        whole.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=whole.parent).close()
    except OSError as error:
        raise InputError(f"cannot write here ({error.strerror}).", remedy, path=path) from error
    with names.draft(whole) as temporary:
        yield temporary
