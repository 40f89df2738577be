"""Sample weights and the context of an interaction."""

import numpy as np
import pytest

from acmescan.errors import InputError
from acmescan.inputs.design.column import read_weights
from acmescan.inputs.design.context import read_context
from acmescan.inputs.samples import MatchedSamples
from acmescan.remarks import Remarks


@pytest.fixture
def read(tmp_path):
    def run(reader, text):
        """The samples are a1 and a2, of the donor a, and b, c and d."""
        remarks = Remarks()
        donors = {"a1": "a", "a2": "a"}
        matched = MatchedSamples(["d", "a1", "a2", "b", "c"], list("abcd"), donors, remarks)
        (tmp_path / "values.txt").write_text(text)
        return reader(tmp_path / "values.txt", matched, remarks), matched.samples, remarks

    return run


@pytest.mark.parametrize(
    "text",
    [
        "d\t5\na1\t1\na2\t2\nb\t3\nc\t4.5\n",
        "sample,cells\nd,5\na1,1\na2,2\nb,3\nc,4.5\n",
        "id,age,Weight\nd,9,5\na1,9,1\na2,9,2\nb,9,3\nc,9,4.5\n",
        "#FID IID w\n0 d 5\n0 a1 1\n0 a2 2\n0 b 3\n0 c 4.5\n",
        "id\td\ta1\ta2\tb\tc\nw\t5\t1\t2\t3\t4.5\n",
    ],
)
def test_weights_are_matched_by_id(read, text):
    weights, _, remarks = read(read_weights, text)
    assert weights.tolist() == [1, 2, 3, 4.5, 5]
    assert not remarks.dropped and not remarks.warnings


def test_samples_without_a_value_are_dropped_and_counted(read):
    weights, samples, remarks = read(read_weights, "id w\na 2\nb NA\nd 7\nz 1\n")
    assert (weights.tolist(), samples) == ([2, 2, 7], ["a1", "a2", "d"])
    reasons = {"only_in_weight_file": 1, "not_in_weight_file": 1, "missing_weight": 1}
    assert remarks.dropped == {"samples": reasons}


def test_text_gives_sorted_levels(read):
    context, samples, _ = read(read_context, "id,drug\na1,none\na2,LPS\nb,IFN\nc,\nd,LPS\nz,X\n")
    assert (context.name, context.levels, context.values) == ("drug", ["IFN", "LPS", "none"], None)
    assert (context.codes.tolist(), samples) == ([2, 1, 0, 1], ["a1", "a2", "b", "d"])
    fewer = context.select(np.array([True, True, False, True]))
    assert (fewer.levels, fewer.codes.tolist()) == (["LPS", "none"], [1, 0, 0])


def test_numbers_have_levels_only_if_there_are_two(read):
    two, _, _ = read(read_context, "a1 24\na2 6\nb 6\nc 24\nd 6\n")
    assert (two.name, two.levels, two.codes.tolist()) == ("context", ["6", "24"], [1, 0, 0, 1, 0])
    assert two.values.tolist() == [24, 6, 6, 24, 6]
    three, _, _ = read(read_context, "id age\na 30\nb 41.5\nc 30\nd 62\n")
    assert (three.values.tolist(), three.codes, three.levels) == ([30, 30, 41.5, 30, 62], None, [])


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_weights, "a 1\nb 0\nc 2\n", "sample b: the weight 0 is not positive"),
        (read_weights, "a 1\nb few\nc 2\nd 1\n", "not numbers: 'few'"),
        (read_weights, "a\nb\nc\n", "gives no weight"),
        (read_weights, "id w\n", "gives no weight"),
        (read_weights, "id w\nx 1\ny 2\n", "none of its samples"),
        (read_weights, "id w\na 1\nb 2\na 3\n", "duplicate"),
        (read_context, "id sex age\na F 1\nb M 2\n", r"\(sex\) and .*\(age\) could be the"),
        (read_context, "id sex\na F\nb F\nz M\n", "sex is F in every sample"),
        (read_context, "id sex\na F\nb M\nc m\n", "differ only in spelling"),
        (read_context, "id age\na 3.5\nb 4.5\nc 5.x\nd 7.5\n", "line 4, column age"),
    ],
)
def test_bad_files_are_refused(read, reader, text, message):
    with pytest.raises(InputError, match=message):
        read(reader, text)
