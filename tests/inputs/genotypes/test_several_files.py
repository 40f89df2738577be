import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.genotypes import genotype_files
from acmescan.remarks import Remarks
from tests.inputs.genotypes.studies import everything, make_calls, opened, rows_of, write

FOLDER = """
    c1.pgen c1.pvar.zst c1.psam c1.log old.v1.bed old.v1.bim old.v1.fam
    v10.vcf.gz v2.vcf.gz v2.vcf.gz.tbi v2.raw.vcf.gz b.bgen b.sample b.bgen.bgi m1.txt
"""


@pytest.mark.parametrize(
    ("typed", "found"),
    [
        ("c1", "c1.pgen c1.pvar.zst c1.psam"),
        ("c1.psam", "c1.pgen c1.pvar.zst c1.psam"),
        ("c{chrom}", "c1.pgen c1.pvar.zst c1.psam"),
        ("c1.*", "c1.pgen c1.pvar.zst c1.psam"),
        ("old.v1", "old.v1.bed old.v1.bim old.v1.fam"),
        ("v{chrom}.vcf.gz", "v2.vcf.gz v10.vcf.gz"),
        ("v*", "v2.raw.vcf.gz v2.vcf.gz v10.vcf.gz"),
        ("b.bgen b", "b.bgen b.sample"),
        ("m?.txt", "m1.txt"),
    ],
)
def test_names_prefixes_and_patterns(typed, found, tmp_path):
    for name in FOLDER.split():
        (tmp_path / name).touch()
    files = genotype_files([tmp_path / name for name in typed.split()])
    assert [path.name for path in files] == found.split()


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("g.pgen", r"g\.pvar is missing"),
        ("h.bim", r"\.bed or \.pgen file that belongs to it is missing"),
        ("x{chrom}.vcf", "no genotype file has this name"),
        ("", "is a folder"),
    ],
)
def test_missing_files(typed, message, tmp_path):
    (tmp_path / "g.pgen").touch()
    (tmp_path / "h.bim").touch()
    with pytest.raises(InputError, match=message):
        genotype_files([tmp_path / typed])


def test_samples_are_matched_by_id_across_formats(tmp_path):
    calls = make_calls()
    parts = [
        (calls.part(slice(40)), "pgen"),
        (calls.part(slice(40, 80), slice(None, None, -1)), "tbi"),
        (calls.part(slice(80, 120), [3, 1, 2, 10, 7]), "vcf"),
    ]
    paths = [write(part, form, tmp_path, form)[0] for part, form in parts]
    remarks = Remarks()
    source = opened(*paths, remarks=remarks)
    assert source.samples == calls.part(samples=[1, 2, 3, 7, 10]).samples
    assert everything(source) == calls.part(samples=[1, 2, 3, 7, 10]).rows()
    assert remarks.dropped == {"samples": {"not_in_every_genotype_file": 6}}
    assert source.sites == 120
    found = source.read(Region("10"), np.array([0, 0, 4]), 9)
    assert rows_of(found) == calls.part(slice(40, 80), [1, 1, 10]).rows()


@given(st.lists(st.integers(0, 2), min_size=30, max_size=30), st.integers(1, 12))
def test_a_chromosome_spread_over_files(tmp_path, owners, size):
    calls = make_calls(sites=30, most_alts=3, chroms=["1"])
    calls.sites = [(*site[:2], f"v{i}", *site[3:]) for i, site in enumerate(calls.sites)]
    source = opened(
        *(write(calls.part(np.equal(owners, i)), "vcf", tmp_path, f"g{i}")[0] for i in range(3))
    )
    batches = list(source.read(Region("1"), np.arange(11), size))
    rows = rows_of(batches)
    assert sorted(rows) == sorted(calls.rows())
    assert [row[1] for row in rows] == [row[1] for row in calls.rows()]
    assert sum(batch.sites for batch in batches) == 30
    assert source.positions("1").tolist() == [site[1] for site in calls.sites]


def test_files_must_share_samples_and_not_variants(tmp_path):
    calls = make_calls()
    with pytest.raises(InputError, match=r"also in .*g\.vcf"):
        everything(opened(*(write(calls, form, tmp_path)[0] for form in ("vcf", "gzip"))))
    halves = [write(calls.part(samples=[i]), "vcf", tmp_path, f"s{i}")[0] for i in range(2)]
    with pytest.raises(InputError, match=r"none of its samples \(S001\).*\(S000\)"):
        opened(*halves)
