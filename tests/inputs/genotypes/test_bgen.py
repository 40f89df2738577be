import sys

import numpy as np
import pytest

from acmescan.errors import InputError
from tests.inputs.genotypes.studies import everything, make_calls, opened, values_of, write

NAN = np.nan


def bgen(path, alleles, probabilities, samples=("a", "b", "c"), **options):
    from bgen import BgenWriter

    with BgenWriter(path, 3, samples=list(samples)) as writer:
        writer.add_variant("v", ".", "01", 5, alleles, np.array(probabilities), **options)
    return path


@pytest.mark.parametrize(
    ("alleles", "phased", "probabilities", "expected"),
    [
        ("AC", False, [[0, 0.2, 0.8], [0.4, 0.6, NAN], [NAN] * 3], [[1.8, 1.2, -9]]),
        ("AC", True, [[0.2, 0.8, 0, 1], [0.4, 0.6, NAN, NAN], [NAN] * 4], [[1.8, 1.2, -9]]),
        (
            "ACG",
            False,
            [[0, 0.2, 0, 0, 0.4, 0.4], [0.2, 0.2, 0.6, *[NAN] * 3], [NAN] * 6],
            [[0.6, 0.4, -9], [1.2, 1.2, -9]],
        ),
        (
            "ACG",
            True,
            [[0, 0.6, 0.4, 0.2, 0, 0.8], [0.2, 0.2, 0.6, *[NAN] * 3], [NAN] * 6],
            [[0.6, 0.4, -9], [1.2, 1.2, -9]],
        ),
    ],
)
def test_haploid_phased_and_multi_allelic(alleles, phased, probabilities, expected, tmp_path):
    ploidy = np.array([2, 1, 2], np.uint8)
    path = bgen(tmp_path / "g.bgen", list(alleles), probabilities, ploidy=ploidy, phased=phased)
    source = opened(path)
    np.testing.assert_allclose(values_of(source), expected, atol=1e-6)
    assert everything(source)[0][:5] == ("1", 5, "v", "A", "C")


def test_samples_come_from_the_sample_file(tmp_path):
    path = bgen(tmp_path / "g.bgen", ["A", "C"], np.eye(3), samples=())
    with pytest.raises(InputError, match=r"Put g\.sample beside it"):
        opened(path)
    (tmp_path / "g.sample").write_text("ID_1 ID_2 missing\n0 0 0\nf x 0\nf y 0\nf z 0\n")
    assert opened(path).samples == ["x", "y", "z"]
    (tmp_path / "g.sample").write_text("ID_1 ID_2 missing\n0 0 0\nf x 0\n")
    with pytest.raises(InputError, match=r"lists 1 samples, but g\.bgen has 3"):
        opened(path)


def test_a_damaged_file_is_refused(tmp_path):
    path, _ = write(make_calls(), "bgen", tmp_path)
    whole = path.read_bytes()
    for length in (0, 30, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            opened(path)
    path.write_bytes(whole[:-12] + bytes(12))
    with pytest.raises(InputError, match=r"variant .*corrupt"):
        everything(opened(path))


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "bgen", None)
    (tmp_path / "g.bgen").touch()
    with pytest.raises(InputError, match=r'pip install "\.\[bgen\]"'):
        opened(tmp_path / "g.bgen")
