"""Runs the kernels as cached machine code.

Importing Numba and loading its own cache takes longer than scanning a chromosome, and that cache
is unsafe on shared file systems. So Numba only compiles: each kernel becomes an object file, which
later runs load with llvmlite and call through ctypes, with the GIL released.

A file's name holds a digest of the kernels' source and of the CPU, so stale or foreign code is
never opened. It is renamed into place whole and carries a checksum, so tasks need no locks.
"""

import contextlib
import ctypes
import hashlib
import os
import stat
import struct
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

# One (dtype, dimensions) for each argument; a scalar has no dimensions.
Signature = tuple[tuple[str, int], ...]
ENTRY = "acmescan_entry"

_lock = threading.Lock()
_loaded: dict[tuple[str, Signature], tuple[Callable[[bytes], None], Any]] = {}


def call(name: str, *arguments: np.ndarray | int) -> None:
    """Run the kernel "module.function" on C-ordered arrays and integers."""
    words: list[int] = []
    kinds = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not (argument.flags.c_contiguous and argument.ndim):
                raise TypeError(f"{name} takes C-ordered arrays")
            words += (argument.ctypes.data, *argument.shape)
            kinds.append((argument.dtype.str, argument.ndim))
        else:
            words.append(argument)
            kinds.append(("i8", 0))
    key = (name, tuple(kinds))
    if key not in _loaded:
        with _lock:
            if key not in _loaded:
                _loaded[key] = _load(_object_code(*key))
    _loaded[key][0](struct.pack(f"{len(words)}q", *words))


@cache
def cache_folder() -> Path | None:
    """The first usable place for compiled kernels. Without one, every run compiles."""
    if chosen := os.environ.get("ACMESCAN_CACHE_DIR"):
        return Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    with contextlib.suppress(OSError):
        if os.path.isabs(home):
            folder = Path(home, "acmescan")
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"acmescan-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        # Anyone can create this name, and what it holds is run.
        private = status.st_uid == os.getuid() and not status.st_mode & 0o022
        if private and stat.S_ISDIR(status.st_mode):
            return folder
    return None


@cache
def _cpu() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def _machine() -> llvm.TargetMachine:
    name, features = _cpu()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        name, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )


@cache
def _build_id() -> bytes:
    here = Path(__file__)
    digest = hashlib.sha256(repr((_cpu(), llvm.get_process_triple())).encode())
    digest.update(llvmlite.__version__.encode())
    for source in [here, *sorted(here.with_name("kernels").glob("*.py"))]:
        digest.update(source.read_bytes())
    return digest.digest()


def _object_code(name: str, signature: Signature) -> bytes:
    identity = _build_id() + repr((name, signature)).encode()
    folder = cache_folder()
    file_name = f"{name}-{hashlib.sha256(identity).hexdigest()[:20]}.o"
    if folder is not None:
        with contextlib.suppress(OSError):
            stored = (folder / file_name).read_bytes()
            if hashlib.sha256(identity + stored[32:]).digest() == stored[:32]:
                return stored[32:]

    from acmescan.model.kernels.compiler import compile_kernel

    code: bytes = _machine().emit_object(compile_kernel(name, signature, ENTRY))
    if folder is not None:
        draft = folder / f"{os.urandom(8).hex()}.tmp"
        with contextlib.suppress(OSError):  # A full or read-only cache costs only time.
            folder.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(hashlib.sha256(identity + code).digest() + code)
                draft.replace(folder / file_name)
            finally:
                draft.unlink(missing_ok=True)
    return code


def _load(code: bytes) -> tuple[Callable[[bytes], None], Any]:
    """The callable, and the engine that owns its memory."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(engine.get_function_address(ENTRY)), engine
