"""One set of rules for every format: names, ploidy, spans, FILTER and imputation quality."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acmescan.errors import InputError
from acmescan.genome import Region, chrom_key, named_build
from acmescan.inputs.genotypes.common.stream import ByteStream
from acmescan.inputs.genotypes.protocol import flag_warnings
from tests.inputs.genotypes.studies import (
    everything,
    opened,
    run,
    values_of,
    vcf_text,
    write,
)

DECLARED = (
    '##FILTER=<ID=LowQual,Description="x">\n##FILTER=<ID=GENOTYPED,Description="x">\n'
    '##FORMAT=<ID=HDS,Number=.,Type=Float,Description="x">\n'
    '##INFO=<ID=END,Number=1,Type=Integer,Description="x">\n'
    '##INFO=<ID=SVLEN,Number=.,Type=Integer,Description="x">\n'
    + "".join(
        f'##INFO=<ID={key},Number=.,Type=Float,Description="x">\n'
        for key in ("ER2", "R2", "DR2", "INFO")
    )
)
ANNOTATED = ["vcf", "tbi", "csi", "bcf", "bcf.csi", "pgen"]  # the forms with FILTER and INFO


def record(pos, *cells, chrom="1", name=".", ref="A", alt="C", filters=".", info=".", keys="GT"):
    return [chrom, pos, name, ref, alt, ".", filters, info, keys, *(cells or ["0/1", "1/1"])]


def text(*lines, header=""):
    samples = [f"S{i}" for i in range(len(lines[0]) - 9)]
    return vcf_text(samples, lines).replace("#CHROM", DECLARED + header + "#CHROM")


def batches(source, chrom="1", size=3):
    return list(source.read(Region(chrom), np.arange(len(source.samples)), size))


def ends(source):
    return [end for b in batches(source) for end in (b.pos if b.end is None else b.end).tolist()]


CALLS = {"0/0": 0, "0|1": 1, "1/0": 1, "1|1": 2, "0": 0, "1": 2}
CALLS |= dict.fromkeys([".", "./.", "0/.", ".|1"], -9)
ALLELES = [("A", "C"), ("a", "ct"), ("AT", "*"), ("N", "<DEL>"), ("G", "G]2:7]"), ("T" * 60, "T")]


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["2", "PAR1", "X", "XY", "PAR2", "scaffold_7"]),
            st.booleans(),
            st.sampled_from(ALLELES),
            st.lists(st.sampled_from(list(CALLS)), min_size=4, max_size=4),
        ),
        min_size=1,
        max_size=12,
    )
)
def test_awkward_records_read_alike_in_every_format(tmp_path_factory, records):
    from bgen import BgenWriter

    folder, samples = tmp_path_factory.mktemp("rules"), ["S0", "S1", "S2", "S3"]
    placed = sorted((chrom, 100 + i, *rest) for i, (chrom, *rest) in enumerate(records))
    lines, expected, table = [], [], [["CHROM", "POS", "ID", "REF", "ALT", *samples]]
    with BgenWriter(folder / "own.bgen", 4, samples=samples) as bgen:
        for chrom, pos, named, (ref, alt), calls in placed:
            name, counts = f"v{pos}" if named else ".", [CALLS[call] for call in calls]
            lines.append(record(pos, *calls, chrom=chrom, name=name, ref=ref, alt=alt))
            table.append([chrom, pos, name, ref, alt, *counts])
            ploidy = np.array([1 if len(call) == 1 else 2 for call in calls], np.uint8)
            chances = np.full((4, ploidy.max() + 1), np.nan)
            for row, count, copies in zip(chances, counts, ploidy.tolist(), strict=True):
                if count >= 0:
                    row[: copies + 1] = np.arange(copies + 1) == count * copies // 2
            bgen.add_variant(name, name, chrom, pos, [ref, alt], chances, ploidy=ploidy)
            true = "X" if chrom in ("PAR1", "XY", "PAR2") else chrom
            name = name if named else f"{true}_{pos}_{ref}_{alt}"
            expected.append((true, pos, name, ref, alt, counts))
    paths = [write(text(*lines), form, folder, form)[0] for form in ("vcf", "tbi", "bcf.csi")]
    (folder / "matrix.tsv").write_text("".join("\t".join(map(str, row)) + "\n" for row in table))
    plink = ["--vcf", paths[0], "--vcf-half-call", "m", "--allow-extra-chr"]
    run("plink2", *plink, "--make-pgen", "--out", folder / "two")
    run("plink2", *plink, "--make-bed", "--out", folder / "one")
    for path in [*paths, *(folder / name for name in ("own.bgen", "matrix.tsv", "one", "two"))]:
        source = opened(path)
        found = everything(source, 2)
        assert sorted(found) == sorted(expected), path.name
        on_x = [row[1] for row in found if row[0] == "X"]
        assert on_x == sorted(on_x)


@pytest.mark.parametrize("form", ["vcf", "tbi", "bcf"])
@pytest.mark.parametrize(("pos", "chromosomes"), [(60_000, ["23"]), (20_000_000, ["23", "25"])])
def test_25_beside_23_is_pseudoautosomal_only_in_humans(form, pos, chromosomes, tmp_path):
    path, _ = write(text(record(5_000_000, chrom="23"), record(pos, chrom="25")), form, tmp_path)
    source = opened(path)
    assert (list(source.chromosomes), len(everything(source))) == (chromosomes, 2)


@pytest.mark.parametrize("form", ["vcf", "bcf"])
def test_polyploids_are_told_how_to_rescale(form, tmp_path):
    missing = text(record(5, "././.", "0/1"))
    assert values_of(opened(write(missing, form, tmp_path)[0])).tolist() == [[-9, 1]]
    for cell, keys in [("0/0/1/1", "GT"), ("0/1/.", "GT"), ("3.5", "DS")]:
        path, _ = write(text(record(5, cell, cell, keys=keys)), form, tmp_path)
        with pytest.raises(InputError, match="2 x ALT copies / ploidy"):
            everything(opened(path))


@pytest.mark.parametrize("form", ["vcf", "bcf"])
@pytest.mark.parametrize(
    ("keys", "cells", "field"),
    [
        ("HDS", ["0.75", "0.25,0.5", "."], None),
        ("DS:HDS", ["0.75:0.75", "0.75:0.25,0.5", ".:."], None),
        ("GT:DS:HDS", ["./.:0.75:0.75", "./.:0.75:0.25,0.5", "./.:.:."], "DS"),
        ("DS:GP", ["0.75:0.25,0.75", "0.75:0.25,0.75,0", ".:."], None),
        ("GT:DS:HDS", ["1:0.75:0.75", "0/1:0.75", "0/.:.:0.1,."], "HDS"),
    ],
)
def test_haplotype_dosages_give_values_and_ploidy(form, keys, cells, field, tmp_path):
    path, _ = write(text(record(5, *cells, chrom="X", keys=keys)), form, tmp_path)
    (batch,) = batches(opened(path, field=field), "X")
    assert (batch.values.tolist(), batch.flags) == ([[1.5, 0.75, -9]], {})


@pytest.mark.parametrize("form", ANNOTATED)
def test_spans_and_the_ids_that_tell_them_apart(form, tmp_path):
    lines = [
        record(10, ref="ACGT", alt="A", info="END=13"),
        record(20, ref="N", alt="<DEL>", info="X=a;END=900"),
        record(20, ref="N", alt="<DEL>", info="END=70000;SVLEN=-69980"),
        record(30, ref="N", alt="<INS:ME>", info="SVLEN=300"),
        record(40, ref="N", alt="<DUP>", info="SVLEN=60"),
        record(50, ref="N", alt="T,<DEL>,<DUP>", info="END=250;SVLEN=.,-100,200"),
        record(60, ref="C" * 80, alt="C"),
        record(70, alt="<NON_REF>", info="END=99"),
        record(80, name="named", alt="<INV>", info="END=81"),
    ]
    source = opened(write(text(*lines), form, tmp_path)[0])
    assert [row[2] for row in everything(source)] == [
        "1_10_ACGT_A",
        *("1_20_N_<DEL>_900", "1_20_N_<DEL>_70000", "1_30_N_<INS:ME>_300", "1_40_N_<DUP>_100"),
        *("1_50_N_T", "1_50_N_<DEL>_150", "1_50_N_<DUP>_250"),
        *(f"1_60_{'C' * 80}_C", "1_70_A_<NON_REF>", "named"),
    ]
    assert ends(source) == [10, 900, 70000, 30, 100, 50, 150, 250, 139, 70, 81]
    assert batches(source, size=1)[0].end is None


@pytest.mark.parametrize("form", ANNOTATED)
def test_long_variants_are_enclosed_and_not_by_much(form, tmp_path):
    rng = np.random.default_rng(3)
    places = np.sort(rng.integers(1, 3_000_000, 3000)).tolist()
    lengths = rng.choice([0, 500, 30_000, 400_000], len(places), p=[0.99, 0.005, 0.004, 0.001])
    lines = [
        # The padding keeps htslib from merging its bins, as many samples would.
        record(pos, alt="<DEL>" if size else "C", info=f"END={pos + size};X={rng.bytes(900).hex()}")
        for pos, size in zip(places, lengths.tolist(), strict=True)
    ]
    first, last = opened(write(text(*lines), form, tmp_path)[0]).long_variants("1")
    assert (np.diff(first) >= 0).all()
    starts, stops = np.array(places)[lengths > 0], (places + lengths)[lengths > 0]
    assert ((first <= starts[:, None]) & (stops[:, None] <= last)).any(axis=1).all()
    for pos in range(100_000, 3_000_000, 100_000):
        needed = starts[stops >= pos].min(initial=pos)
        assert first[last >= pos].min(initial=pos) > needed - 1_100_000


@pytest.mark.parametrize("form", ANNOTATED)
def test_failed_filters_are_flagged_for_each_alt(form, tmp_path):
    filters = ["PASS", ".", "GENOTYPED", "LowQual", "GENOTYPED;LowQual"]
    lines = [record(i + 1, alt="C,G", filters=each) for i, each in enumerate(filters)]
    passing, failing = batches(opened(write(text(*lines), form, tmp_path)[0]))
    assert (passing.flags, failing.flags["failed_filter"].tolist()) == ({}, [True] * 4)


def test_flags_become_warnings():
    assert flag_warnings({"unknown_quality": 9, "unknown_ploidy": 10}, 10) == []
    failed, unjudged = flag_warnings({"failed_filter": 1200, "unknown_quality": 5000}, 5000)
    assert "1,200 of 5,000" in failed and "--failed-filter drop" in failed
    assert "--genotype-field DS" in unjudged


@pytest.mark.parametrize("form", ANNOTATED)
def test_stated_quality(form, tmp_path):
    infos = ["ER2=0.1;R2=0.3", "DR2=0.25,0.5", "X=R2;INFO=8e-1", "R2=.", "R2=0.6;INFO=0.7"]
    lines = [record(i + 1, alt="C,G" if i < 2 else "C", info=x) for i, x in enumerate(infos)]
    path, _ = write(text(*lines), form, tmp_path)
    (batch,) = batches(opened(path, quality=True), size=9)
    assert batch.quality.tolist() == np.float32([0.3, 0.3, 0.25, 0.5, 0.8, 1, 0.6]).tolist()
    assert np.flatnonzero(batch.flags["unknown_quality"]).tolist() == [5]
    assert batches(opened(path))[0].quality is None


def test_computed_quality_is_the_squared_correlation_with_the_truth(tmp_path):
    rng = np.random.default_rng(5)
    chances = rng.beta(*np.array([[0.1, 0.5, 5], [0.2, 1, 10]])[..., None, None], (3, 4000, 2))
    truth, dosages = (rng.random(chances.shape) < chances).sum(axis=2), chances.sum(axis=2)
    cells = [[".", *(f"{value:.3f}" for value in row)] for row in dosages]
    path, _ = write(text(*(record(5, *row, keys="DS") for row in cells)), "vcf", tmp_path)
    expected = [np.corrcoef(pair)[0, 1] ** 2 for pair in zip(truth, dosages, strict=True)]
    np.testing.assert_allclose(batches(opened(path, quality=True))[0].quality, expected, atol=0.03)


def test_annotations_follow_their_variants_through_several_files(tmp_path):
    one = [record(1, info="R2=0.5"), record(3, filters="LowQual"), record(9)]
    other = [record(2, alt="<DEL>", info="END=50"), record(3, alt="T", info="R2=0.25")]
    paths = [write(text(*lines), "vcf", tmp_path, f"g{len(lines)}")[0] for lines in (one, other)]
    source = opened(*paths, quality=True)
    found = batches(source)
    assert ends(source) == [1, 50, 3, 3, 9]
    assert np.concatenate([batch.quality for batch in found]).tolist() == [0.5, 1, 1, 0.25, 1]
    assert found[0].flags["failed_filter"].tolist() == [False, False, True, False]
    assert [each.tolist() for each in source.long_variants("1")] == [[2], [50]]


def test_the_matrix_that_bcftools_writes(tmp_path):
    path, _ = write(text(record(5, "0/1", "./."), record(6, "0/0", "0/1")), "vcf", tmp_path)
    (tmp_path / "dose.tsv").write_text(run("bcftools", "+dosage", path, "--", "-t", "GT"))
    source = opened(tmp_path / "dose.tsv")
    assert (source.samples, everything(source)) == (["S0", "S1"], everything(opened(path)))


@pytest.mark.parametrize("form", ["vcf", "gzip", "tbi", "bcf.csi"])
def test_many_scaffolds_are_not_read_many_times(form, tmp_path, monkeypatch):
    lines = [record(pos, chrom=f"s{i:04}") for i in range(600) for pos in (5, 9)]
    source = opened(write(text(*lines), form, tmp_path)[0])
    starts, pieces = [], ByteStream.pieces
    monkeypatch.setattr(ByteStream, "pieces", lambda *args: starts.append(1) or pieces(*args))
    assert [row[:2] for row in everything(source)] == [tuple(line[:2]) for line in lines]
    assert len(starts) <= 4


@pytest.mark.parametrize("last_call", ["1/1", "0/1/1"])
def test_each_of_many_scaffolds_gives_its_own_calls(last_call, tmp_path):
    """A fault on one of them stops only whoever reads that one."""
    rng, lines, expected = np.random.default_rng(1), [], {}
    for name in (f"s{i:03}" for i in range(100)):
        for pos, alts in ((5, rng.integers(1, 3)), (9, 1)):
            alleles = rng.integers(alts + 1, size=(4, 2))
            calls = [f"{first}/{second}" for first, second in alleles]
            lines.append(record(pos, *calls, chrom=name, alt="C,T"[: 2 * alts - 1]))
            counts = [(alleles == alt).sum(axis=1)[[1, 3]].tolist() for alt in range(1, alts + 1)]
            expected.setdefault(name, []).extend(counts)
    lines.append(record(5, *[last_call] * 4, chrom="t"))
    source = opened(write(text(*lines), "vcf", tmp_path)[0])

    def read(name):
        (batch,) = source.read(Region(chrom_key(name)), np.array([1, 3]), 100)
        return batch.values.tolist()

    assert {name: read(name) for name in expected} == expected
    if last_call == "1/1":
        assert read("t") == [[2, 2]]
    else:
        with pytest.raises(InputError, match="variant t:5, sample S0: GT is '0/1/1'"):
            read("t")


@pytest.mark.parametrize(
    ("header", "build"),
    [
        ("##reference=file:///ref/hs37d5.fa.gz", "GRCh37"),
        ("##reference=hg19.fa\n##contig=<ID=chr1,length=248956422>", "GRCh38"),
        ("##contig=<ID=22,assembly=b37>", "GRCh37"),
        ("#!genome-build GRCm39", "GRCm39"),
        ("##description: annotation of the human genome (GRCh38), mapped to GRCh37", "GRCh37"),
        ("##reference=/hg19_to_hg38/genome.fa", None),
        ("##reference=/data/lab38/genome.fa\n##source=hg19", None),
    ],
)
def test_the_build_that_a_header_names(header, build):
    assert named_build(header) == build
