"""Compiling on a cold cache leaves the calling program and its Numba settings alone."""

import os
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest

from acmescan.jit import process

# The smallest kernel stands in for those of `fit_pair`, since all are compiled in the same way.
COMPILE = """
import numpy
from acmescan.model.acme import rows
assert rows.span(numpy.array([5]), numpy.array([7])).tolist() == [[0, 0], [5, 6]]
"""
SETTINGS = "{name: value for name, value in vars(numba.config).items() if name.isupper()}"
IMPORTED_BEFORE = f"""
import os, numba
numba.config.DISABLE_JIT = 1
before, environment = {SETTINGS}, dict(os.environ)
assert before["BOUNDSCHECK"] == 1 and before["OPT"] == 0
{COMPILE}
assert {SETTINGS} == before and os.environ == environment
numba.config.reload_config()  # as Numba does whenever it compiles
assert {SETTINGS} == before
"""
IMPORTED_AFTER = f"""
{COMPILE}
import os
os.environ["NUMBA_DISABLE_JIT"] = "1"
import numba
assert (numba.config.BOUNDSCHECK, numba.config.OPT) == (1, 0)
assert numba.njit(plain := lambda: 0) is plain
"""
SPAN = (
    "acmescan.model.acme.rows_kernels.span",
    tuple(
        (name, np.dtype(np.int64).str, n) for name, n in [("first", 1), ("stop", 1), ("pairs", 2)]
    ),
)


@pytest.mark.parametrize("program", [IMPORTED_BEFORE, IMPORTED_AFTER], ids=["before", "after"])
def test_a_program_keeps_its_numba_settings(program, tmp_path):
    switches = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "ACMESCAN_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | switches, check=True)
    assert len(list(tmp_path.glob("*.o"))) == 1


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (EOFError, ChildProcessError)]
)
def test_a_broken_request_does_not_answer_the_next(fault, raised):
    with patch.object(process.Connection, "recv", side_effect=fault), pytest.raises(raised):
        process.compile_in_child(*SPAN, "abandoned_entry")
    bitcode = process.compile_in_child(*SPAN, "wanted_entry")
    assert b"wanted_entry" in bitcode and b"abandoned_entry" not in bitcode


def test_a_kernel_that_does_not_compile_says_why():
    scalars = tuple((name, "int", 0) for name, _, _ in SPAN[1])
    with pytest.raises(RuntimeError, match=r"(?s)TypingError.*len"):
        process.compile_in_child(SPAN[0], scalars, "entry")
