import numpy as np
import pytest

from acmescan.errors import InputError
from acmescan.inputs.genotypes import genotype_files
from acmescan.inputs.tables import text
from acmescan.remarks import Remarks
from tests.inputs.genotypes.studies import everything, opened, values_of, write_filematrix

MATRIX = "id\ta\tb\nrs1\t0\t1\nrs2\tNA\t2\nrs3\t-9\t0\n"
LOCATIONS = "snp\tchr\tpos\nrs1\t1\t10\nrs2\t1\t20\nrs3\t1\t30\n"


def matrix(folder, genotypes, locations=None, **options):
    (folder / "g.txt").write_text(genotypes)
    if locations:
        options["variant_locations"] = folder / "where.txt"
        options["variant_locations"].write_text(locations)
    return opened(folder / "g.txt", **options)


@pytest.mark.parametrize(
    "locations",
    [
        "snpid chr pos\nrs3 chr1 5\nrs9 chr1 7\nrs1 chr1 100000\nrs3 chr1 5\n",
        "rs3\tchr1\t5\nrs1\tchr1\t1e+05\nrs2\tNA\tNA\n",
        "POS,CHROM,ID\n5,chr1,rs3\n100000,chr1,rs1\n",
        '"marker_name" "where" "at"\n"1" "rs3" "chr1" 5\n"2" "rs1" "chr1" 100000\n',
    ],
)
def test_locations_are_matched_by_id(locations, tmp_path):
    remarks = Remarks()
    assert everything(matrix(tmp_path, MATRIX, locations, remarks=remarks)) == [
        ("chr1", 5, "rs3", None, None, [-9, 0]),
        ("chr1", 100000, "rs1", None, None, [0, 1]),
    ]
    assert remarks.dropped == {"variants": {"no_position": 1}}


@pytest.mark.parametrize(
    "genotypes",
    [
        "a\tb\nchr1_5_A_C_b38\t0.5\t2\n",
        "a,note,SNP,b\n0.5,imputed,chr1_5_A_C_b38,2\n",
        "CHROM\tPOS\tID\tREF\tALT\ta\tb\nchr1\t5\tchr1_5_A_C_b38\tA\tC\t0.5\t2\n",
        "CHR\tSNP\t(C)M\tPOS\tCOUNTED\tALT\ta\tb\nchr1\tchr1_5_A_C_b38\t0\t5\tC\tA\t0.5\t2\n",
    ],
)
def test_a_matrix_may_locate_its_own_variants(genotypes, tmp_path):
    source = matrix(tmp_path, genotypes)
    assert source.samples == ["a", "b"]
    assert everything(source) == [("chr1", 5, "chr1_5_A_C_b38", "A", "C", [0.5, 2])]


def test_shuffled_rows_over_many_blocks_of_calls_and_dosages(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 300)
    monkeypatch.setattr(text, "_FIRST_BYTES", 300)
    rng = np.random.default_rng(3)
    values, pos = rng.integers(0, 3, (300, 2)).astype(float), rng.permutation(300) + 1
    values[250] = 0.25
    genotypes = "id a b\n" + "".join(f"v{i} {a} {b}\n" for i, (a, b) in enumerate(values))
    locations = "".join(f"v{i} 1 {pos[i]}\n" for i in rng.permutation(300))
    source = matrix(tmp_path, genotypes, locations)
    assert [row[2] for row in everything(source)] == [f"v{i}" for i in np.argsort(pos)]
    np.testing.assert_array_equal(values_of(source), values[np.argsort(pos)])


@pytest.mark.parametrize(
    ("genotypes", "locations", "message"),
    [
        (MATRIX, None, r"rs1, rs2, rs3\).\nGive --variant-locations"),
        (MATRIX.replace("\t2", "\t3"), LOCATIONS, "line 3, column b: the dosage 3 lies outside"),
        (MATRIX.replace("-9", "-2"), LOCATIONS, "line 4, column a: the dosage -2"),
        (MATRIX.replace("-9", "-1").replace("\t2", "\t1"), LOCATIONS, "add 1 to every value"),
        (MATRIX.replace("\tb", "\ta"), LOCATIONS, "more than once: a"),
        ("id a b\nrs1 AA AC\n", LOCATIONS, "line 2, column a: 'AA' is not a number"),
        (MATRIX[:-3], LOCATIONS, "line 4"),
        (MATRIX, LOCATIONS.replace("rs", "x"), r"\(rs1, rs2, rs3\) is in .* \(x1, x2, x3\)"),
        (MATRIX, LOCATIONS + "rs2\t2\t20\n", "rs2 is listed with different positions"),
        (MATRIX, "snp\tpos\nrs1\t5\n", "three columns"),
        ("id\ta\tb\n", LOCATIONS, "no variant"),
    ],
)
def test_bad_matrices_are_refused(genotypes, locations, message, tmp_path):
    with pytest.raises(InputError, match=message):
        matrix(tmp_path, genotypes, locations)


def test_an_acmeeqtl_folder(tmp_path):
    stored = np.array([[0, 1500], [2000, 250]], "<i2")
    write_filematrix(tmp_path / "snps", stored, ["a", "b"], ["v1", "v2"])
    write_filematrix(tmp_path / "snps_loc", np.array([[2e9 + 7, 22e9 + 5]]))
    assert everything(opened(tmp_path)) == [
        ("2", 7, "v1", None, None, [0, 1.5]),
        ("22", 5, "v2", None, None, [2, 0.25]),
    ]
    assert sorted(genotype_files([tmp_path])) == sorted(tmp_path.iterdir())
    write_filematrix(tmp_path / "snps", stored * 2, ["a", "b"], ["v1", "v2"])
    with pytest.raises(InputError, match="variant v1, sample b: the dosage 3 lies outside"):
        everything(opened(tmp_path))
    write_filematrix(tmp_path / "snps_loc", np.array([[7.0]]))
    with pytest.raises(InputError, match="1 locations for 2 variants"):
        opened(tmp_path)
