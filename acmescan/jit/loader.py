"""Runs the kernels as cached machine code.

Importing Numba and loading its own cache takes longer than scanning a chromosome, and that cache
is unsafe on shared file systems. So Numba only compiles: each kernel becomes an object file, which
later runs load with llvmlite and call through ctypes, with the GIL released.
"""

import contextlib
import ctypes
import gc
import os
import struct
import threading
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from acmescan.jit import cache

_ENTRY = "acmescan_entry"

_lock = threading.Lock()
_loaded: dict[tuple[str, cache.Signature], tuple[Callable[[bytes], None], Any]] = {}


def run(wrappers: str, name: str, /, **arguments: np.ndarray | int) -> None:
    """Run a kernel, and compile it first if the cache lacks it. Only its wrapper may call this.

    Args:
        wrappers: The calling module's `__name__`. The kernel lies beside it, in NAME_kernels.py.
        name: The kernel's function.
        arguments: C-ordered arrays and integers, named as the kernel's parameters are. The wrapper
            has checked their shapes.
    """
    kernel = f"{wrappers}_kernels.{name}"
    words: list[int] = []
    signature = []
    for parameter, argument in arguments.items():
        if isinstance(argument, np.ndarray):
            if not (argument.flags.c_contiguous and argument.ndim):
                raise ValueError(f"{kernel} needs {parameter} as a C-ordered array")
            words += (argument.ctypes.data, *argument.shape)
            signature.append((parameter, argument.dtype.str, argument.ndim))
        else:
            words.append(argument)
            signature.append((parameter, "int", 0))
    key = (kernel, tuple(signature))
    if key not in _loaded:
        with _lock:
            if key not in _loaded:
                _loaded[key] = _load(cache.read(*key) or _compile(*key))
    _loaded[key][0](struct.pack(f"{len(words)}q", *words))


def _compile(kernel: str, signature: cache.Signature) -> bytes:
    with _compiling():
        from acmescan.jit.compiler import compile_kernel

        code: bytes = _machine().emit_object(compile_kernel(kernel, signature, _ENTRY))
    cache.write(kernel, signature, code)
    return code


def _machine() -> llvm.TargetMachine:
    name, features = cache.processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        name, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )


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
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(engine.get_function_address(_ENTRY)), engine
