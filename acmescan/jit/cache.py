"""Stores compiled kernels on disk, so that only the first run has to compile them.

A file's name holds a digest of the processor and of all source that went into the kernel, so stale
or foreign code is never opened. A file is renamed into place whole and carries a checksum, so the
tasks of a job array can share the cache without locks.

A kernel is named as "module.function". It is compiled once for each signature that it is called
with.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

# Each argument's name, dtype and number of dimensions. An integer has 0 dimensions.
Signature = tuple[tuple[str, str, int], ...]

_CHECKSUM_BYTES = 32
_ROOT = Path(__file__).parents[2]  # The folder that holds the package.
_OWN_IMPORT = re.compile(rb"(?m)^from (acmescan[\w.]*) import (\([^)]*\)|.*)")


def read(kernel: str, signature: Signature) -> bytes | None:
    """A kernel's object code, or None if it is not stored or fails its checksum."""
    if (place := folder()) is not None:
        name = _file_name(kernel, signature)
        with contextlib.suppress(OSError):
            content = (place / name).read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(name, code):
                return code
    return None


def write(kernel: str, signature: Signature, code: bytes) -> None:
    """Store object code if that can be done: a full or read-only cache costs only time."""
    if (place := folder()) is None:
        return
    name, draft = _file_name(kernel, signature), place / f"{os.urandom(8).hex()}.tmp"
    with contextlib.suppress(OSError):
        place.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(_checksum(name, code) + code)
            draft.replace(place / name)
        finally:
            draft.unlink(missing_ok=True)


def holds(kernel: str) -> bool:
    """Whether the kernel is stored under any signature."""
    with contextlib.suppress(OSError):
        if (place := folder()) is not None:
            return any(name.startswith(_prefix(kernel)) for name in os.listdir(place))
    return False


@cache
def folder() -> Path | None:
    """The folder for compiled kernels, or None if there is none and every run must compile.

    It is $ACMESCAN_CACHE_DIR if that is set. Otherwise it lies in the user's cache folder or, where
    that cannot be written, as on some compute nodes, in the temporary folder.
    """
    if chosen := os.environ.get("ACMESCAN_CACHE_DIR"):
        return Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    with contextlib.suppress(OSError):
        if os.path.isabs(home):
            place = Path(home, "acmescan")
            place.mkdir(parents=True, exist_ok=True)
            if os.access(place, os.W_OK):
                return place
    with contextlib.suppress(OSError):
        place = Path(tempfile.gettempdir(), f"acmescan-{os.getuid()}")
        place.mkdir(mode=0o700, exist_ok=True)
        status = place.lstat()
        # Anyone could have made a folder of this name, and the code in it will be run.
        private = status.st_uid == os.getuid() and not status.st_mode & 0o022
        if private and stat.S_ISDIR(status.st_mode):
            return place
    return None


@cache
def processor() -> tuple[str, str]:
    """This CPU's name and features, as LLVM spells them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform.
        features = ""
    return llvm.get_host_cpu_name(), features


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """A module's source, and the modules of this package that it imports at its top."""
    # The text is searched, because importing a module of kernels would import Numba.
    path = _ROOT.joinpath(*module.split("."))
    text = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
    imported = []
    for origin, names in _OWN_IMPORT.findall(text):
        imported.append(origin := origin.decode())
        if (package := _ROOT.joinpath(*origin.split("."))).is_dir():
            # In `from package import name`, the name may be a module.
            words = re.findall(r"\w+", names.decode())
            imported += [f"{origin}.{word}" for word in words if (package / f"{word}.py").is_file()]
    return text, imported


@cache
def _build_id(module: str) -> str:
    """A digest of all that decides a module's machine code, including the modules it imports."""
    digest = hashlib.sha256(repr((processor(), llvm.get_process_triple())).encode())
    digest.update(llvmlite.__version__.encode())
    modules = [module, "acmescan.jit.loader"]
    for each in modules:  # The list grows as the loop finds imports.
        text, imported = _source(each)
        digest.update(text)
        modules += [name for name in dict.fromkeys(imported) if name not in modules]
    return digest.hexdigest()[:20]


def _prefix(kernel: str) -> str:
    return f"{kernel}-{_build_id(kernel.rpartition('.')[0])}-"


def _file_name(kernel: str, signature: Signature) -> str:
    return f"{_prefix(kernel)}{hashlib.sha256(repr(signature).encode()).hexdigest()[:12]}.o"


def _checksum(name: str, code: bytes) -> bytes:
    # The name is included so that a file that was renamed, perhaps from another CPU's, is refused.
    return hashlib.sha256(name.encode() + code).digest()
