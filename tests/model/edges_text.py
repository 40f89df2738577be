"""Texts of awkward lengths, which tests/model/guarded.py runs through the kernels."""

import numpy as np

from acmescan.inputs import decoding as kernels

LENGTHS = (0, 1, 3, 4, 63, 64, 65, 127, 128, 129, 700)


def edge_any_bytes():
    rng = np.random.default_rng(0)
    for length in LENGTHS:
        for alphabet in (b"\t", b"\n", b":", b"7", b"\t\n:.-|01"):
            text = rng.choice(np.frombuffer(alphabet, np.uint8), length)
            for separator in "\t\n":
                kernels.split(text, separator)
            starts = np.repeat(np.arange(length + 1), 5)
            ends = np.minimum(starts + np.tile([0, 1, 3, 17, length], length + 1), length)
            kernels.distinct(*kernels.gather(text, starts, ends))
            kernels.first_tabs(text, starts, ends, 9)
            kernels.fields(text, starts, ends, rng.integers(-1, 3, len(starts)), 3)
            kernels.calls(text, starts, ends)
            kernels.decimals(text, starts, ends)


def edge_even_calls():
    for samples in LENGTHS[1:]:
        text = np.frombuffer(b"\t".join([b"0|1"] * samples), np.uint8)
        kernels.even_calls(text, np.zeros(1, int), samples)
