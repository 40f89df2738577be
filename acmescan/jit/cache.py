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
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

# Each argument's name, dtype and number of dimensions. An integer has 0 dimensions.
Signature = tuple[tuple[str, str, int], ...]
Processor = tuple[str, str]  # A processor's name and features, as LLVM spells them.

ENTRY = "acmescan_entry"  # The name by which the stored code is called.

_CHECKSUM_BYTES = 32
_ROOT = Path(__file__).parents[2]  # The folder that holds the package.
_OWN_IMPORT = re.compile(rb"(?m)^from (acmescan[\w.]*) import (\([^)]*\)|.*)")
_X86_64_V3 = {"+avx", "+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe", "+xsave"}

_portably = False


def read(
    kernel: str, signature: Signature, targets: Sequence[Processor] | None = None
) -> bytes | None:
    """A kernel's object code, or None if it is not stored or fails its checksum.

    The code is for one of the `targets`, which by default are those that this processor can run.
    """
    for path in _paths(kernel, signature, targets):
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if code and checksum == _checksum(path.name, code):
                return code
    return None


def write(kernel: str, signature: Signature, code: bytes) -> None:
    """Store object code if that can be done: a full or read-only cache costs only time."""
    if (place := folder()) is None:
        return
    name, draft = _file_name(kernel, signature, processor()), place / f"{os.urandom(8).hex()}.tmp"
    with contextlib.suppress(OSError):
        place.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(_checksum(name, code) + code)
            draft.replace(place / name)
        finally:
            draft.unlink(missing_ok=True)


def holds(kernel: str, signature: Signature) -> bool:
    """Whether the cache has a file for the kernel. The file is not checked."""
    try:
        return any(map(os.path.exists, _paths(kernel, signature)))
    except FileNotFoundError:  # The kernel's source is gone, so there is nothing to compile.
        return True


def _paths(
    kernel: str, signature: Signature, targets: Sequence[Processor] | None = None
) -> Iterator[Path]:
    """The files that may hold a kernel, the best first."""
    for target in targets or _runnable():
        for place in dict.fromkeys(filter(None, [_chosen_folder(), folder()])):
            yield place / _file_name(kernel, signature, target)


@cache
def _chosen_folder() -> Path | None:
    chosen = os.environ.get("ACMESCAN_CACHE_DIR")
    return Path(chosen).absolute() if chosen else None


@cache
def folder() -> Path | None:
    """The folder in which new kernels are stored, or None if there is none.

    It is the first that can be written of $ACMESCAN_CACHE_DIR, the user's cache folder and a
    private temporary folder. A read-only $ACMESCAN_CACHE_DIR, as in a container, is still read.
    """
    with contextlib.suppress(OSError):
        if place := _chosen_folder():
            place.mkdir(parents=True, exist_ok=True)
            if os.access(place, os.W_OK):
                return place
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


def processor() -> Processor:
    """The processor that kernels are compiled for: this one, except after `compile_portably`."""
    host = _host()
    return portable_processor() if _portably else host


def portable_processor() -> Processor:
    """What nearly all processors of this architecture can do. On x86 that includes AVX2 and FMA."""
    return "x86-64-v3" if llvm.get_process_triple().startswith("x86_64") else "generic", ""


def compile_portably() -> None:
    """Make this process compile for `portable_processor`. It must not have imported a kernel."""
    global _portably
    _portably = True


def _runnable() -> list[Processor]:
    """The targets whose code this processor can run, its own first."""
    own, portable = _host(), portable_processor()
    able = portable[0] == "generic" or _X86_64_V3.issubset(own[1].split(","))
    return [own, portable] if able else [own]


@cache
def _host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform.
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> llvm.TargetMachine:
    """LLVM's code generator for `processor`, set up for code that a running process loads."""
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        name, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )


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
def _build_id(module: str, target: Processor) -> str:
    """A digest of all that decides a module's machine code, including the modules it imports."""
    digest = hashlib.sha256(repr((target, llvm.get_process_triple())).encode())
    digest.update(llvmlite.__version__.encode())
    modules = [module, "acmescan.jit.loader"]
    for each in modules:  # The list grows as the loop finds imports.
        text, imported = _source(each)
        digest.update(text)
        modules += [name for name in dict.fromkeys(imported) if name not in modules]
    return digest.hexdigest()[:20]


def _file_name(kernel: str, signature: Signature, target: Processor) -> str:
    build = _build_id(kernel.rpartition(".")[0], target)
    return f"{kernel}-{build}-{hashlib.sha256(repr(signature).encode()).hexdigest()[:12]}.o"


def _checksum(name: str, code: bytes) -> bytes:
    # The name is included so that a file that was renamed, perhaps from another CPU's, is refused.
    return hashlib.sha256(name.encode() + code).digest()
