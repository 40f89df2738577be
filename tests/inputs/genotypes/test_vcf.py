import gzip
import os
import re
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.genotypes.vcf import chunks
from acmescan.remarks import Remarks
from tests.inputs.genotypes.studies import (
    COLUMNS,
    everything,
    make_calls,
    opened,
    run,
    values_of,
    vcf_text,
    write,
)

BOTH = pytest.mark.parametrize("form", ["vcf", "bcf"])


def sites(*records):
    """VCF text from "ALT FORMAT cell cell ..." strings."""
    lines = [
        ["1", 10 * (i + 1), f"v{i}", "A", alt, ".", ".", ".", keys, *cells]
        for i, (alt, keys, *cells) in enumerate(map(str.split, records))
    ]
    return vcf_text("abcdefgh"[: len(lines[0]) - 9], lines)


def read(text, form, folder, **options):
    return values_of(opened(write(text, form, folder)[0], **options)).tolist()


@BOTH
def test_haploid_half_missing_and_altless_calls(form, tmp_path):
    text = sites("C GT 0 1 . 0|1", "C GT 0/. ./1 ./. 1|1", "C GT 1 0 1 .", ". GT 0/0 0 . 0|0")
    rows = everything(opened(write(text, form, tmp_path)[0]))
    counts = [[0, 2, -9, 1], [-9, -9, -9, 2], [2, 0, 2, -9], [0, 0, -9, 0]]
    assert [row[-1] for row in rows] == counts
    assert rows[3][4] is None


@BOTH
def test_a_line_that_only_seems_to_have_four_bytes_a_call(form, tmp_path):
    text = sites("C,G,T,AA,AC,AG,AT,CA,CC,CG GT 1 10|10 0|1")
    values = read(text, form, tmp_path)
    assert (values[0], values[9]) == ([2, 0, 1], [0, 2, 0])


@BOTH
def test_haploid_dosages_and_probabilities_are_doubled(form, tmp_path):
    text = sites(
        "C GT:DS:GP 1:0.75:0.25,0.75 0/1:0.75:0.25,0.75,0 .:0.5:0.5,0.5 ./.",
        "C GT:DS:GP 1:1.5:0.25,0.75 0:0.5:0.75,0.25 .:.:. 0/0:0:1,0,0",
        "C GT:DS:GP .:0.5:0.5,0.5,0 .:1:0,1,0 .:.:0,0,0 .:2:0,0,0.5",
    )
    expected = [[1.5, 0.75, 1, -9], [1.5, 0.5, -9, 0], [0.5, 1, -9, 2]]
    assert read(text, form, tmp_path, field="DS") == expected
    assert read(text, form, tmp_path, field="GP") == expected


@pytest.mark.parametrize("field", ["DS", "GP"])
def test_plink2_leaves_out_the_dosages_of_certain_calls(field, tmp_path):
    path, _ = write(sites("C DS 0.25 1 2 .", "C DS 0 1.5 1 2"), "vcf", tmp_path)
    export = ["--export", "vcf", f"vcf-dosage={field}", "--out", tmp_path / "out"]
    run("plink2", "--vcf", path, "dosage=DS", *export)
    values = values_of(opened(tmp_path / "out.vcf", field=field))
    assert values.tolist() == [[0.25, 1, 2, -9], [0, 1.5, 1, 2]]


@BOTH
def test_phred_scaled_probabilities(form, tmp_path):
    values = read(sites("C GP 0,60,90 3.01,3.01,99 90,60,0"), form, tmp_path)
    np.testing.assert_allclose(values, [[0, 0.5, 2]], atol=1e-4)


@BOTH
def test_the_field_is_chosen_and_told(form, tmp_path):
    remarks = Remarks()
    text = sites("C GT:DS ./.:0.5 ./.:1.25")
    assert read(text, form, tmp_path, remarks=remarks) == [[0.5, 1.25]]
    assert "field DS" in remarks.decisions[0]
    text = sites("C GT:DS 0/1:0.5 0/1:1.25", "C GT 1/1 0/1", "C DP 3 4")
    assert read(text, form, tmp_path, remarks=remarks, field="DS") == [
        [0.5, 1.25],
        [2, 1],
        [-9, -9],
    ]
    assert "some records have no DS" in remarks.warnings[0]
    assert "their calls count as missing" in remarks.warnings[1]
    with pytest.raises(InputError, match=r"no GP field.\nChoose GT or DS"):
        read(text.replace("ID=GP", "ID=XX"), form, tmp_path, field="GP")


@BOTH
@pytest.mark.parametrize("declared", ["Number=1,Type=String", "Number=.,Type=Integer"])
def test_dosages_declared_wrongly(form, declared, tmp_path):
    text = sites("C DS 2 . 0", "C,G DS 1,1 0,2 .").replace("Number=A,Type=Float", declared)
    assert read(text, form, tmp_path) == [[2, -9, 0], [1, 0, -9], [1, 2, -9]]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text[text.index("#CHROM") :].encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\t\r\n\r\n").encode("utf-8-sig"),
        lambda text: text.replace("C,GT\t", '"C,GT"\t').replace("\t0/", "\t 0/").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: re.sub(
            r"(?m)^(\w+)\t(\d+)", lambda m: f"{m[1]}\t{int(m[2]):e}", text
        ).encode(),
        lambda text: gzip.compress(text[:999].encode()) + gzip.compress(text[999:].encode()),
    ],
)
def test_files_as_people_save_them(save, tmp_path):
    calls = make_calls(most_alts=2)
    (tmp_path / "g.vcf").write_bytes(save(calls.vcf()))
    assert everything(opened(tmp_path / "g.vcf")) == calls.rows()


@pytest.mark.parametrize("end", ["", " ", " \r", "\t"])
def test_spaces_among_and_after_dosages(end, tmp_path):
    text = sites("C GT:DS 0/1:0.5 0/1:1.25", "C GT:DS 0:0.25 1/1:1.75")
    text = text.replace(":0.", ": 0.").replace("5\n", f"5{end}\n")
    assert read(text, "vcf", tmp_path, field="DS") == [[0.5, 1.25], [0.5, 1.75]]


def test_a_vcf_is_known_by_its_content(tmp_path):
    calls = make_calls()
    path = write(calls, "gzip", tmp_path)[0].rename(tmp_path / "calls.gz")
    before = sorted(tmp_path.iterdir())
    assert everything(opened(path)) == calls.rows()
    assert sorted(tmp_path.iterdir()) == before


@BOTH
@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("C GT 0/1 0/2", "GT is '0/2'"),
        ("C GT 0/1 0/1/1", "GT is '0/1/1'"),
        ("C DS 1 2.5", "dosage 2.5 lies outside"),
        ("C DS 1 -1", "dosage -1 lies outside"),
        ("C DS 1 0,5", "DS is 0,5"),
        ("C GP 1,0,0 0.9,0.9,0", "GP is 0.9,0.9,0"),
        ("C,G GP 1,0,0,0,0,0 1,0,0,0", "GP is 1,0,0,0"),
    ],
)
def test_a_bad_value_is_refused_with_its_place(form, record, message, tmp_path):
    with pytest.raises(InputError, match=f"variant 1:30, sample b: .*{message}"):
        read(sites("C GT 0/0 0/1", "C GT 0 1", record), form, tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t1/1", "", "1:20: the line has 1 samples, but the header has 2"),
        ("\t1/1", "\t1/1\t0/0", "the line has 3 samples"),
        ("0/0\t1/1", "0\t0\t1\t1", "the line has 4 samples"),
        ("\t1/1", "\tA/A", "sample b: GT is 'A/A'"),
        ("GT\t0/0\t1/1", "DS\t1\tx", "sample b: DS is 'x', not a number"),
        ("\tv1\tA\tC\t.\t.", "", "starts '1 20 . GT.*too few columns"),
        ("\t20\t", "\t2.05e1\t", "POS is no whole number"),
        ("\t20\t", "\t5\t", "1:5: the variants are not sorted.*\n.*bcftools sort"),
        ("1\t20\t", "2\t20\t", "1:30: the variants are not sorted"),
        ("1\t30\t", "chr1\t30\t", "one chromosome under two names"),
        ("1\t30\t", f"{COLUMNS}\tb\ta\n1\t30\t", "second #CHROM line"),
        ("v1", "\0\0", "zero bytes"),
        ("\ta\tb", "\ta\ta", "more than once: a"),
        ("\tFORMAT\ta\tb", "", "no samples"),
        ("#CHROM", "##", "no #CHROM line"),
        ("1|1\n", "1", "cut short"),
        ("\t1|1\n", "", "cut short"),
    ],
)
def test_bad_text_is_refused(old, new, message, tmp_path):
    text = sites("C GT 0/0 0/1", "C GT 0/0 1/1", "C GT 0|1 1|1")
    with pytest.raises(InputError, match=message):
        read(text.replace(old, new), "vcf", tmp_path)


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "LONGEST_RECORD", 1 << 20)
    with pytest.raises(InputError, match="longer than 1 MB"):
        read(sites("C GT 0/0") + "x" * (3 << 20), "vcf", tmp_path)


@pytest.fixture(scope="module")
def large():
    return make_calls(sites=1500, samples=60)


@pytest.mark.parametrize("form", ["gzip", "bgzip", "tbi", "bcf", "bcf.csi"])
def test_truncation_and_corruption_are_caught(large, form, tmp_path, capfd):
    path, _ = write(large, form, tmp_path)
    whole = path.read_bytes()
    block = whole.find(whole[:16], len(whole) // 3)
    for length in [0, 10, 200, block, len(whole) // 2, len(whole) - 28, len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            opened(path)
    for at in range(len(whole) // 7, len(whole) - 100, len(whole) // 7):
        path.write_bytes(whole[:at] + bytes(30) + whole[at + 30 :])
        with pytest.raises(InputError, match="corrupt"):
            everything(opened(path))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("form", ["tbi", "bcf.csi"])
def test_an_index_may_be_old_but_must_fit(large, form, tmp_path):
    path, _ = write(large, form, tmp_path)
    index = tmp_path / f"{path.name}.{form[-3:]}"
    os.utime(index, (1, 1))
    assert everything(opened(path)) == large.rows()
    kept = index.read_bytes()
    for changed in (
        large.part(slice(1400)),
        large.part(slice(1499)),
        large.part(slice(1, None)),
        large.part(samples=slice(59)),
        make_calls(sites=2000, samples=60, chroms=("2", "10", "X", "Y")),
        make_calls(sites=1500, samples=60, chroms=("3", "11", "Y")) if form == "tbi" else None,
    ):
        if changed:
            write(changed, form, tmp_path)
            index.write_bytes(kept)
            with pytest.raises(InputError, match=r"does not fit.*\n.*bcftools index"):
                opened(path)
    write(large, form, tmp_path)
    for damaged in (b"", kept[: len(kept) // 2]):
        index.write_bytes(damaged)
        with pytest.raises(InputError, match="does not fit"):
            opened(path)


def test_long_deletions_and_far_positions_with_an_index_by_tabix(tmp_path):
    lines = [
        ["1", pos, ".", "A" * length, "C", ".", ".", ".", "GT", "0/1"]
        for pos, length in [(1, 70_000), (16_384, 1), (16_385, 1), (20_000, 3), (2**31 - 9, 1)]
    ]
    path, _ = write(vcf_text(["a"], lines), "vcf", tmp_path)
    run("bgzip", path)
    run("tabix", "--csi", f"{path}.gz")
    source = opened(tmp_path / "g.vcf.gz")
    for start in (1, 2, 16_384, 16_385, 16_386, 20_001, 2**31 - 9):
        found = [p for b in source.read(Region("1", start), np.arange(1), 9) for p in b.pos]
        assert found == [line[1] for line in lines if line[1] >= start]


ALLELE = st.sampled_from(["0", "0", "1", "2", "."])
CALL = st.builds(str.join, st.sampled_from("/|"), st.lists(ALLELE, min_size=1, max_size=2))
RECORD = st.tuples(
    st.integers(1, 600),
    st.sampled_from(["GT", "GT:DP"]),
    st.lists(st.tuples(CALL, st.sampled_from(["", ":7", ":."])), min_size=3, max_size=3),
)


@given(st.lists(RECORD, min_size=1, max_size=8), st.sampled_from(["vcf", "bcf"]))
def test_calls_agree_with_htslib(tmp_path, records, form):
    lines = [
        [
            *("1", i + 1, ".", "A", "C,G", ".", ".", "X=" + "x" * fat, keys),
            *(call + depth * (keys != "GT") for call, depth in cells),
        ]
        for i, (fat, keys, cells) in enumerate(records)
    ]
    path, _ = write(vcf_text("abc", lines), form, tmp_path)
    expected = []
    for line in run("bcftools", "query", "-f", r"[%TGT ]\n", path).splitlines():
        calls = [(call.replace("|", "/").split("/") * 2)[:2] for call in line.split()]
        expected += [[-9 if "." in call else call.count(alt) for call in calls] for alt in "CG"]
    assert values_of(opened(path)).tolist() == expected


@pytest.fixture(scope="module")
def uncompressed(tmp_path_factory):
    text = make_calls(sites=9, samples=3, most_alts=2).vcf("GT:DS:GP")
    folder = tmp_path_factory.mktemp("uncompressed")
    packed = write(text, "bcf", folder)[0].read_bytes()
    shutil.rmtree(folder)
    return {"vcf": text.encode(), "bcf": gzip.decompress(packed)}


@BOTH
@pytest.mark.parametrize("field", ["GT", "DS", "GP"])
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 2), st.binary(max_size=3)), max_size=3))
def test_damage_never_ends_in_a_crash(uncompressed, tmp_path, form, field, edits):
    data = uncompressed[form]
    for share, length, new in edits:
        at = int(share * len(data))
        data = data[:at] + new + data[at + (length if form == "vcf" else len(new)) :]
    (tmp_path / f"g.{form}").write_bytes(data)
    try:
        values = values_of(opened(tmp_path / f"g.{form}", field=field))
    except InputError:
        assert edits
    else:
        assert ((values == -9) | ((values >= 0) & (values <= 2))).all()
