import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.tables import text as text_tables
from acmescan.remarks import Remarks
from tests.inputs.genotypes.studies import (
    everything,
    make_calls,
    opened,
    run,
    values_of,
    vcf_text,
    write,
)


def bed(folder, bim, fam="f a 0 0 0 -9\nf b 0 0 0 -9\n", name="g"):
    """A fileset in which the first two samples have 2 and 1 copies of every ALT."""
    (folder / f"{name}.bim").write_text(bim)
    (folder / f"{name}.fam").write_text(fam)
    count = sum(bool(line.strip()) for line in bim.splitlines())
    (folder / f"{name}.bed").write_bytes(b"\x6c\x1b\x01" + b"\x08" * count)
    return folder / name


def bim(*places):
    return "".join(f"{chrom}\tv{i}\t0\t{pos}\tC\tA\n" for i, (chrom, pos) in enumerate(places))


def test_dosages_are_read_unless_hard_calls_are_asked_for(tmp_path):
    text = vcf_text("abc", [["1", 5, "v", "A", "C", ".", ".", ".", "DS", "0.0625", "1.5", "."]])
    path, _ = write(text, "vcf", tmp_path)
    run("plink2", "--vcf", path, "dosage=DS", "--make-pgen", "--out", tmp_path / "g")
    remarks = Remarks()
    assert values_of(opened(tmp_path / "g", remarks=remarks)).tolist() == [[0.0625, 1.5, -9]]
    assert values_of(opened(tmp_path / "g", remarks=remarks, field="GT")).tolist() == [[0, -9, -9]]
    assert remarks.decisions == ["Genotypes: PLINK 2, dosages.", "Genotypes: PLINK 2, hard calls."]


@pytest.mark.parametrize("last", [0.5, 1.0])
def test_one_dosage_in_a_later_header_block_is_found(last, tmp_path):
    count = 66_000
    # Phase widens the record types, and provisional REF alleles add flags to each block.
    lines = [
        ["1", i + 1, ".", "A", "C", ".", ".", "." if i % 3 else "PR", "GT:DS", *["0|1"] * 8]
        for i in range(count)
    ]
    lines[-1][-1] = "0|1" if last == 1 else f"0|1:{last}"
    flag = '##INFO=<ID=PR,Number=0,Type=Flag,Description="x">\n#CHROM'
    path, _ = write(vcf_text("abcdefgh", lines).replace("#CHROM", flag), "vcf", tmp_path)
    run("plink2", "--vcf", path, "dosage=DS", "--out", tmp_path / "g")
    (batch,) = opened(tmp_path / "g").read(Region("1", count), np.array([0, 7]), 5)
    assert batch.values.tolist() == [[1, last]]
    assert batch.values.dtype == (np.int8 if last == 1 else np.float32)


@given(st.lists(st.tuples(st.sampled_from(["1", "2", "0"]), st.integers(0, 6)), max_size=30))
def test_unsorted_and_unplaced_variants(tmp_path, places):
    places = [*places, ("1", 3)]
    remarks = Remarks()
    source = opened(bed(tmp_path, bim(*places)), remarks=remarks)
    placed = [(c, pos, f"v{i}") for i, (c, pos) in enumerate(places) if pos and c != "0"]
    found = sorted((row[:3] for row in everything(source, 4)), key=lambda row: row[0])
    assert found == sorted(placed, key=lambda row: row[:2])
    assert remarks.dropped.get("variants", {}).get("no_position", 0) == len(places) - len(placed)
    assert source.sites == len(placed)


@given(
    st.sampled_from(["\t", " ", "   ", " \t", ","]),
    st.sampled_from(["\n", "\r\n", " \n", "\n\n"]),
    st.sampled_from(["{}", '"{}"']),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_variant_tables_as_people_save_them(tmp_path, separator, end, quote, encoding):
    rows = [["1", ".", "0.5", "100000", "C", "A"], ["1", "rs2", "0", "100001", "0", "G"]]
    prefix = bed(tmp_path, bim((1, 1), (1, 2)))
    text = "".join(separator.join(map(quote.format, row)) + end for row in rows)
    (tmp_path / "g.bim").write_bytes(text.encode(encoding))
    assert everything(opened(prefix)) == [
        ("1", 100000, "1_100000_A_C", "A", "C", [2, 1]),
        ("1", 100001, "rs2", "G", None, [2, 1]),
    ]


@pytest.mark.parametrize(
    ("places", "chromosomes"),
    [
        ([(22, 5), (23, 5_000_000), (24, 5), (25, 60_000), (26, 73)], ["22", "X", "Y", "MT"]),
        ([("PAR1", 5), ("chrX", 9), ("PAR2", 20)], ["X"]),
        ([(23, 5), (29, 5)], ["23", "29"]),
        ([(23, 5), ("X", 5)], ["23", "X"]),
        ([(23, 5), (25, 20_000_000)], ["23", "25"]),
    ],
)
def test_numeric_codes_are_translated_only_for_humans(places, chromosomes, tmp_path):
    assert list(opened(bed(tmp_path, bim(*places))).chromosomes) == chromosomes
    for i, place in enumerate(places):
        bed(tmp_path, bim(place), name=f"part{i}")
    assert list(opened(tmp_path / "part*").chromosomes) == chromosomes


@pytest.mark.parametrize(
    ("fam", "samples"),
    [
        ("1 007 0 0 1 -9\n1 NA 0 0 2 -9\n", ["007", "NA"]),
        ("f 1 0 0 1 -9\ng 1 0 0 2 -9\n", ["f_1", "g_1"]),
        ("#FID\tIID\tSEX\nf\ta\t1\nf\tb\tNA\n", ["a", "b"]),
        ("#IID\tSEX\na\t1\nb\tNA\n", ["a", "b"]),
    ],
)
def test_sample_ids(fam, samples, tmp_path):
    assert opened(bed(tmp_path, bim((1, 1)), fam)).samples == samples


def test_bad_tables_are_refused(tmp_path):
    with pytest.raises(InputError, match="more than once: a"):
        opened(bed(tmp_path, bim((1, 1)), "f a 0 0 1 -9\n" * 2))
    with pytest.raises(InputError, match=r"g\.bim, line 2, column 4: 'x' is not a number"):
        opened(bed(tmp_path, bim((1, 1), (1, "x"), (1, 3))))
    with pytest.raises(InputError, match="no variant with a position"):
        opened(bed(tmp_path, bim((0, 0))))


@pytest.mark.parametrize(
    ("form", "suffix"),
    [("bed", "bed"), ("bed", "bim"), ("bed", "fam"), ("pvar.zst", "pvar.zst")]
    + [("pgen", suffix) for suffix in ("pgen", "pvar", "psam")],
)
def test_a_file_that_is_cut_short_is_refused_at_opening(form, suffix, tmp_path):
    prefix, _ = write(make_calls(), form, tmp_path)
    path = tmp_path / f"g.{suffix}"
    whole = path.read_bytes()
    for length in [0, 5, len(whole) // 2, *[len(whole) - 1] * (suffix == form)]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            opened(prefix)


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(text_tables, "_FIRST_BYTES", 200)
    monkeypatch.setattr(text_tables, "_CHUNK_BYTES", 200)


@pytest.mark.parametrize("line_end", [b"\n", b"\r", b"\r\n"])
def test_names_that_are_read_again_belong_to_their_calls(line_end, short_chunks, tmp_path):
    calls = make_calls(most_alts=3)
    prefix, _ = write(calls, "pgen", tmp_path)
    path = tmp_path / "g.pvar"
    whole = path.read_bytes()
    half = len(whole) // 2
    path.write_bytes(whole[:half] + whole[half:].replace(b"\n", line_end))
    assert everything(opened(prefix)) == calls.rows()


def test_a_table_that_changes_after_opening_is_refused(short_chunks, tmp_path):
    table = bim(*[(1, pos) for pos in range(1, 400)])
    source = opened(bed(tmp_path, table))
    (tmp_path / "g.bim").write_text(table.replace("v200", "w200"))
    with pytest.raises(InputError, match=r"g\.bim: the file has changed since it was opened"):
        everything(source)


def test_an_unsorted_table_is_read_only_once(short_chunks, tmp_path):
    source = opened(bed(tmp_path, bim(*[(1, pos) for pos in range(400, 0, -1)])))
    (tmp_path / "g.bim").unlink()
    assert [row[2] for row in everything(source)] == [f"v{i}" for i in range(399, -1, -1)]
