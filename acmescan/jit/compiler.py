"""Turns a kernel into an LLVM module that runs without Numba.

Kernels and their helpers are decorated with this module's `jit`. `compile_kernel` puts a C entry
point in front of a kernel, which `loader` calls with one array of int64 words.

Numba only translates here. Left to itself it would optimise each helper and make machine code of
it, and do both again inside every caller, which is most of its time. `_Untouched` stops that, and
the whole kernel is optimised once.
"""

import importlib
import inspect
import itertools
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype

from acmescan.jit.cache import Signature, target_machine

# Without reference counts and exceptions, the code needs nothing of Numba's runtime. A division by
# zero then gives an infinity or NaN, as in NumPy.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
jit = numba.njit(
    forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, boundscheck=False, **_OPTIONS
)

# The prefixes of the only outside functions that a kernel may call.
_C_LIBRARY = ("llvm.", "exp", "log", "sqrt", "sinh", "tanh", "mem")


class _Untouched(JITCodeLibrary):
    """Holds a function's LLVM code as Numba wrote it. The code cannot be run in this process."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


_codegen = cpu_target.target_context.codegen()
_codegen._library_class = _Untouched
_codegen.set_env = lambda *_: None  # This would look for the machine code.


def compile_kernel(name: str, signature: Signature, entry: str) -> Any:
    """Compile a kernel for one signature.

    Args:
        name: The kernel, as "module.function".
        signature: The arguments in the order in which the entry point receives them. They are
            matched to the kernel's parameters by name.
        entry: The name to give the entry point. It takes a pointer to int64 words: the address and
            then the shape of each array, and the value of each integer.

    Returns:
        An LLVM module in which only the entry point is visible.

    Raises:
        TypeError: The arguments are not those that the kernel takes.
        RuntimeError: The kernel allocates, raises, or otherwise needs Numba's runtime.
    """
    module_name, function_name = name.rsplit(".", 1)
    kernel = getattr(importlib.import_module(module_name), function_name)
    given = [argument for argument, _, _ in signature]
    parameters = inspect.signature(kernel.py_func).parameters.values()
    # A parameter that is declared as a NamedTuple stands for the arguments named as its fields.
    groups = [(each, getattr(each.annotation, "_fields", ())) for each in parameters]
    taken = [field for each, fields in groups for field in fields or [each.name]]
    if sorted(given) != sorted(taken):
        raise TypeError(f"the kernel {name} takes {taken}, and was given {given}")
    kinds = {
        argument: types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C") if ndim else types.int64
        for argument, dtype, ndim in signature
    }
    declared = types.Tuple(
        [
            types.BaseTuple.from_types([kinds[field] for field in fields], each.annotation)
            if fields
            else kinds[each.name]
            for each, fields in groups
        ]
    )

    @intrinsic
    def unpack(_: Any, pointer: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            values = _read_arguments(context, builder, kinds, arguments[0])
            grouped = [
                context.make_tuple(builder, kind, [values[field] for field in fields])
                if fields
                else values[each.name]
                for kind, (each, fields) in zip(declared, groups, strict=True)
            ]
            return context.make_tuple(builder, declared, grouped)

        return declared(pointer), generate

    @numba.cfunc(types.void(types.CPointer(types.int64)), **_OPTIONS)
    def enter(words: Any) -> None:
        kernel(*unpack(words))

    # Numba's module holds functions that the entry point never calls. Once they are internal they
    # can be dropped, and with them their needs for Numba's runtime.
    module = enter._library._final_module
    for function in module.functions:
        if function.name == enter.native_name:
            function.name = entry
        elif not function.is_declaration:
            function.linkage = "internal"
    _optimise(module)
    needed = [f.name for f in module.functions if f.is_declaration]
    if foreign := [symbol for symbol in needed if not symbol.startswith(_C_LIBRARY)]:
        raise RuntimeError(f"the kernel {name} needs Numba's runtime: {foreign}")
    return module


def _read_arguments(context: Any, builder: Any, kinds: dict[str, Any], pointer: Any) -> dict:
    """Emit the code that turns the entry point's words into Numba's arrays and integers."""
    words = (builder.load(cgutils.gep(builder, pointer, index)) for index in itertools.count())
    values = {}
    for name, kind in kinds.items():
        if not isinstance(kind, types.Array):
            values[name] = next(words)
            continue
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape = [next(words) for _ in range(kind.ndim)]
        strides = [context.get_constant(types.intp, as_dtype(kind.dtype).itemsize)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        populate_array(array, data, shape, strides, strides[-1], meminfo=None)
        values[name] = array._getvalue()
    return values


def _optimise(module: Any) -> None:
    """Run LLVM's usual passes, which also inline the helpers and drop the unused functions."""
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = llvm.create_pass_builder(target_machine(), tuning)
    passes = builder.getModulePassManager()
    # Only now is it plain that the kernel never raises, so that the code for reporting an
    # exception can go.
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)
