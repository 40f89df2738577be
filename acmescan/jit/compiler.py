"""Turns a kernel into a self-contained LLVM module with one C entry point."""

import importlib
import inspect
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype

from acmescan.jit.cache import Signature

# No reference counts and no exceptions: the code must run without Numba's runtime.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
jit = numba.njit(
    forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, boundscheck=False, **_OPTIONS
)

_C_LIBRARY = ("llvm.", "exp", "log", "sqrt", "sinh", "tanh", "mem")


def compile_kernel(name: str, signature: Signature, entry: str) -> Any:
    """`entry` takes int64 words: each array's address and shape, and each integer, in order."""
    module_name, function_name = name.rsplit(".", 1)
    kernel = getattr(importlib.import_module(module_name), function_name)
    given = [argument for argument, _, _ in signature]
    parameters = list(inspect.signature(kernel.py_func).parameters)
    if sorted(given) != sorted(parameters):
        raise TypeError(f"the kernel {name} takes {parameters}, and was given {given}")
    order = [given.index(parameter) for parameter in parameters]
    kinds = [
        types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C") if ndim else types.int64
        for _, dtype, ndim in signature
    ]

    @intrinsic
    def unpack(_: Any, pointer: Any) -> Any:
        def generate(context: Any, builder: Any, declared: Any, arguments: Any) -> Any:
            values = _read_arguments(context, builder, kinds, arguments[0])
            return context.make_tuple(builder, declared.return_type, [values[k] for k in order])

        return types.Tuple([kinds[k] for k in order])(pointer), generate

    @numba.cfunc(types.void(types.CPointer(types.int64)), **_OPTIONS)
    def enter(words: Any) -> None:
        kernel(*unpack(words))

    module = llvm.parse_assembly(enter.inspect_llvm())
    for function in module.functions:
        if function.name == enter.native_name:
            function.name = entry
        elif not function.is_declaration:
            function.linkage = "internal"
    _drop_unused_functions(module)
    needed = [f.name for f in module.functions if f.is_declaration]
    if foreign := [symbol for symbol in needed if not symbol.startswith(_C_LIBRARY)]:
        raise RuntimeError(f"the kernel {name} needs Numba's runtime: {foreign}")
    return module


def _read_arguments(context: Any, builder: Any, kinds: list[Any], pointer: Any) -> list[Any]:
    total = sum(1 + getattr(kind, "ndim", 0) for kind in kinds)
    words = (builder.load(cgutils.gep(builder, pointer, index)) for index in range(total))
    values = []
    for kind in kinds:
        if not isinstance(kind, types.Array):
            values.append(next(words))
            continue
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape = [next(words) for _ in range(kind.ndim)]
        strides = [context.get_constant(types.intp, as_dtype(kind.dtype).itemsize)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        populate_array(array, data, shape, strides, strides[-1], meminfo=None)
        values.append(array._getvalue())
    return values


def _drop_unused_functions(module: Any) -> None:
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
