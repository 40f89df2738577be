"""The kernels check no bounds, so these tests do."""

import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from acmescan.jit.loader import run
from acmescan.model import samples
from acmescan.model.acme import calls, rows
from tests.conftest import ROOT

CALL = re.compile(r'\brun\(\s*__name__,\s*"(\w+)"')


def guarded(*arguments):
    command = [sys.executable, "-m", "tests.model.guarded", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def wrapped():
    """Every kernel that the package calls. Each must be called once, by its namesake."""
    kernels = []
    for path in (ROOT / "acmescan").rglob("*.py"):
        for function in re.split(r"(?m)^def ", path.read_text()):
            for kernel in CALL.findall(function):
                assert path.with_stem(f"{path.stem}_kernels").is_file()
                assert kernel == function.partition("(")[0]
                kernels.append(".".join([*path.relative_to(ROOT).with_suffix("").parts, kernel]))
    return sorted(kernels)


@pytest.mark.parametrize("side", ["before", "after"])
def test_no_kernel_leaves_its_buffers(side):
    done = guarded(side)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == wrapped(), "add an edge case that reaches the new kernel"


@pytest.mark.parametrize("side", ["before", "after"])
def test_the_guard_catches_one_step_too_far(side):
    assert guarded(side, "overrun").returncode == -signal.SIGSEGV


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: samples.residualise(np.ones((5, 1)), np.ones((1, 6, 16))),
        lambda: samples.residualise(np.ones((5, 1)), np.ones((1, 5, 16), np.float32)),
        lambda: samples.summarise(np.ones((4, 6), np.int8)[:, ::2]),
        lambda: calls.describe(np.ones((16, 3), np.int64), 5, np.ones((16, 2, 15))),
        lambda: rows.expect_ranges(np.array([[0, 32, 0]]), 1, 16, 32),
        lambda: rows.expect_ranges(np.array([[0, 16, 16]]), 1, 16, 16),
        lambda: rows.expect_ranges(np.array([[0, 15, 0]]), 1, 16, 16),
        lambda: rows.span(np.array([3]), np.array([2])),
    ],
)
def test_wrappers_refuse_what_a_kernel_cannot_take(misuse):
    with pytest.raises(ValueError, match="needs"):
        misuse()


def test_arguments_go_by_name():
    first, stop, pairs = np.array([5]), np.array([7]), np.empty((2, 2), np.int32)
    run(rows.__name__, "span", pairs=pairs, stop=stop, first=first)
    assert pairs.tolist() == [[0, 0], [5, 6]]
    with pytest.raises(TypeError, match="was given"):
        run(rows.__name__, "span", pairs=pairs, end=stop, first=first)
