"""Runs the kernels as cached machine code.

Importing Numba and loading its own cache takes longer than scanning a chromosome, and that cache
is unsafe on shared file systems. So Numba only compiles: each kernel becomes an object file, which
later runs load with llvmlite and call through ctypes, with the GIL released.

A file's name holds a digest of the kernels' source and of the CPU, so stale or foreign code is
never opened. It is renamed into place whole and carries a checksum, so tasks need no locks.
"""

import atexit
import contextlib
import ctypes
import gc
import hashlib
import os
import stat
import struct
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

# One (dtype, dimensions) for each argument; a scalar has no dimensions.
Signature = tuple[tuple[str, int], ...]
ENTRY = "acmescan_entry"

# The kernels that a scan reaches last, which a second process can compile in the meantime.
_F8, _F4, _I8, _I4, _I1 = (np.dtype(name).str for name in ("f8", "f4", "i8", "i4", "i1"))
LATE: dict[str, Signature] = {
    "calls.fit": ((_F8, 3), (_F8, 2), (_I8, 2), (_F8, 1), (_I8, 0), (_F8, 2)),
    "estimates.columns": (
        *((_F8, 2), (_I4, 2), (_F8, 2), (_F8, 1), (_F8, 1)),
        *((_F4, 2), (_F8, 2), (_I1, 1)),
    ),
    "rows.spread": ((_I4, 2), (_I4, 1), (_I4, 2)),
    "rows.tally": ((_I4, 1), (_F8, 1), (_F8, 1), (_F8, 2), (_I8, 1)),
}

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
            kinds.append((_I8, 0))
    key = (name, tuple(kinds))
    if key not in _loaded:
        with _lock:
            if key not in _loaded:
                _loaded[key] = _load(_object_code(*key))
    _loaded[key][0](struct.pack(f"{len(words)}q", *words))


def is_warm() -> bool:
    """Whether a scan has filled the cache, going by the kernel that is compiled last."""
    stored = _stored(*list(LATE.items())[-1])
    return stored is not None and os.path.exists(stored[0])


def compile_ahead() -> None:
    """On a cold cache, start a process that compiles the LATE kernels into it. Nothing waits."""
    if cache_folder() is None or is_warm():
        return
    import subprocess

    program = f"import {__name__} as n; [n._object_code(*each) for each in n.LATE.items()]"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with contextlib.suppress(OSError):
        quiet = subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", program]
        helper = subprocess.Popen(command, stdout=quiet, stderr=quiet, env=environment)
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # The last to be registered runs first.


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
    for source in sorted([*here.parent.glob("*.py"), *here.parents[1].glob("kernels/*.py")]):
        digest.update(source.read_bytes())
    return digest.digest()


def _stored(name: str, signature: Signature) -> tuple[Path, bytes] | None:
    """A kernel's file in the cache, and what its checksum starts from."""
    identity = _build_id() + repr((name, signature)).encode()
    if (folder := cache_folder()) is None:
        return None
    return folder / f"{name}-{hashlib.sha256(identity).hexdigest()[:20]}.o", identity


def _object_code(name: str, signature: Signature) -> bytes:
    if stored := _stored(name, signature):
        path, identity = stored
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(identity + content[32:]).digest() == content[:32]:
                return content[32:]
    with _compiling():
        from acmescan.model.runtime.compiler import compile_kernel

        code: bytes = _machine().emit_object(compile_kernel(name, signature, ENTRY))
    if stored:
        draft = path.with_name(f"{os.urandom(8).hex()}.tmp")
        with contextlib.suppress(OSError):  # A full or read-only cache costs only time.
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(hashlib.sha256(identity + code).digest() + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
    return code


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Set aside Numba's debugging switches, which are meant for other code, and the collector."""
    switches = [key for key in os.environ if key.startswith("NUMBA_") and "THREAD" not in key]
    saved, collecting = {key: os.environ.pop(key) for key in switches}, gc.isenabled()
    gc.disable()
    try:
        import numba

        numba.config.reload_config()
        yield
    finally:
        os.environ.update(saved)
        if collecting:
            gc.enable()


def _load(code: bytes) -> tuple[Callable[[bytes], None], Any]:
    """The callable, and the engine that owns its memory."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(engine.get_function_address(ENTRY)), engine
