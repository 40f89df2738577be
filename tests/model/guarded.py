"""Runs the kernels with every buffer flush against an unreadable page. It is a program:

    python -m tests.model.guarded before|after [overrun]

A stray access ends it with SIGSEGV, and the traceback names the wrapper. Otherwise it prints the
kernels that the edge cases reached: all functions named `edge_*` in tests/model/edges*.py.
"""

import ctypes
import faulthandler
import importlib
import mmap
import sys
from pathlib import Path

import numpy as np

from acmescan.jit import loader

PROT_NONE = 0
libc = ctypes.CDLL(None)
unguarded = loader.run
reached = set()


def fenced(array, side):
    """A copy that starts just behind an unreadable page, or ends just before one."""
    page = mmap.PAGESIZE
    room = -(-array.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, room + 2 * page), np.uint8)
    for fence in (0, page + room):
        address = ctypes.c_void_p(memory.ctypes.data + fence)
        assert libc.mprotect(address, ctypes.c_size_t(page), PROT_NONE) == 0
    start = page if side == "before" else page + room - array.nbytes
    copy = np.ndarray(array.shape, array.dtype, memory, start)
    copy[...] = array
    return copy


def guarded(wrappers, kernel, /, **arguments):
    reached.add(f"{wrappers}.{kernel}")
    arrays = {name: each for name, each in arguments.items() if isinstance(each, np.ndarray)}
    copies = {name: fenced(array, sys.argv[1]) for name, array in arrays.items()}
    unguarded(wrappers, kernel, **arguments | copies)
    for name, array in arrays.items():
        if array.flags.writeable:
            array[...] = copies[name]


if __name__ == "__main__":
    faulthandler.enable()
    loader.run = guarded  # before any wrapper is imported
    if "overrun" in sys.argv:
        index = np.array([-5 if sys.argv[1] == "before" else 4], np.int32)  # -4 is the first row
        totals, best = np.zeros((4, 4)), np.zeros(4, np.int64)
        guarded(
            "acmescan.model.acme.rows",
            "tally",
            gene=index,
            strength=np.ones(1),
            cauchy=np.ones(1),
            totals=totals,
            best=best,
        )
        sys.exit()
    for path in sorted(Path(__file__).parent.glob("edges*.py")):
        for name, case in vars(importlib.import_module(f"tests.model.{path.stem}")).items():
            if name.startswith("edge_"):
                case()
    print(*sorted(reached))
