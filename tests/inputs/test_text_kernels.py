"""The kernels that read text, against Python's own string methods."""

import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acmescan.inputs import decoding as kernels

LINES = st.lists(st.text("\t\t:01x", max_size=200), min_size=1, max_size=6)


def joined(cells):
    """The cells as lines of one text, with their starts and ends."""
    lengths = np.array([len(cell) for cell in cells])
    ends = np.cumsum(lengths + 1) - 1
    return np.frombuffer("".join(f"{c}\n" for c in cells).encode(), np.uint8), ends - lengths, ends


def pieces(text, starts, ends):
    return [bytes(text[start:end]).decode() for start, end in zip(starts, ends, strict=True)]


@given(LINES)
def test_lines_are_cut_into_cells(lines):
    text, starts, ends = joined(lines)
    edges, bounds = kernels.split(text, "\t")
    cells = np.split(np.array(pieces(text, edges[:-1:2], edges[1::2])), bounds[1:-1])
    assert [list(each) for each in cells] == [line.split("\t") for line in lines]
    expected = [
        ([at for at, byte in enumerate(line) if byte == "\t"] + [len(line)] * 40)[:40]
        for line in lines
    ]
    assert (kernels.first_tabs(text, starts, ends, 40) - starts[:, None]).tolist() == expected


@given(st.binary(max_size=90), st.lists(st.tuples(st.integers(0, 90), st.integers(0, 40))))
def test_any_bytes_are_gathered_in_any_order(data, cells):
    spans = [(min(at, len(data)), min(at + length, len(data))) for at, length in cells]
    found, edges = kernels.gather(np.frombuffer(data, np.uint8), *np.array(spans).reshape(-1, 2).T)
    assert [bytes(each) for each in np.split(found, edges)[1:-1]] == [data[a:b] for a, b in spans]


@given(st.lists(st.sampled_from([b"", b"\0", b"\1\0", b"\0\1"]) | st.binary(max_size=12)))
def test_equal_cells_get_one_number_in_the_order_of_appearance(cells):
    edges = np.cumsum([0, *map(len, cells)], dtype=np.int32)
    codes, firsts = kernels.distinct(np.frombuffer(b"".join(cells), np.uint8), edges)
    kinds = list(dict.fromkeys(cells))
    assert codes.tolist() == [kinds.index(cell) for cell in cells]
    assert firsts.tolist() == [cells.index(kind) for kind in kinds]


@given(LINES, st.integers(0, 2))
def test_a_field_is_found_in_each_cell(lines, slot):
    text, starts, ends = joined(lines)
    (first, last), counts = kernels.fields(text, starts, ends, np.full(len(lines), slot), 30)
    for row, line in enumerate(lines):
        expected = [[*cell.split(":"), "", ""][slot] for cell in line.split("\t")]
        assert counts[row] == len(expected)
        assert pieces(text, first[row], last[row])[: len(expected)] == expected[:30]


def test_only_diploid_calls_of_0_and_1_are_counted():
    cells = ["".join(call) for length in range(5) for call in product("012./|", repeat=length)]
    expected = [c.count("1") if re.fullmatch("[01][/|][01]", c) else -1 for c in cells]
    assert kernels.calls(*joined(cells)).tolist() == expected
    three = {cell: count for cell, count in zip(cells, expected, strict=True) if len(cell) == 3}
    text, starts, _ = joined(["\t".join(three), ":".join(three)])
    parted, unparted = kernels.even_calls(text, starts, len(three))
    assert parted.tolist() == list(three.values()) and (unparted == -1).all()


def test_decimals_are_rounded_correctly_or_left():
    rng = np.random.default_rng(0)
    cells = ["".join(cell) for length in range(6) for cell in product("-.09e/:", repeat=length)]
    for length in rng.integers(1, 19, 50_000):
        digits, point = "".join(map(str, rng.integers(0, 10, length))), rng.integers(length + 1)
        cells.append(f"{rng.choice(['', '-'])}{digits[:point]}.{digits[point:]}")
    plain = [re.fullmatch(r"-?\d*\.?\d*", c) and 0 < sum(map(str.isdigit, c)) <= 15 for c in cells]
    expected = [repr(float(c)) if fits else "nan" for c, fits in zip(cells, plain, strict=True)]
    assert list(map(repr, kernels.decimals(*joined(cells)).tolist())) == expected


def test_places_outside_the_text_are_refused():
    text, starts, ends = joined(["0|1"])
    with pytest.raises(ValueError, match="needs"):
        kernels.decimals(text, starts, ends + 2)
    with pytest.raises(ValueError, match="needs"):
        kernels.even_calls(text, starts, 2)
