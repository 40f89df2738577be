"""Every kinship format gives the matrix that was written, and bad ones are refused."""

import gzip
import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from acmescan.errors import InputError
from acmescan.inputs.design.kinship import MAX_BLOCK, kinship_files, read_kinship
from acmescan.inputs.design.kinship.blocks import components
from acmescan.inputs.samples import MatchedSamples
from acmescan.remarks import Remarks
from tests.conftest import need

IDS = ["s-0", "s-1", "s-2", "s-3", "s-4", "s-5"]
K = np.eye(6)  # a trio, a pair of half-siblings and a loner, interleaved
K[[0, 4, 2, 4], [4, 0, 4, 2]] = 0.5
K[[1, 5], [5, 1]] = 0.25
LOWER = list(zip(*np.tril_indices(6), strict=True))


def read(path, samples=IDS, genotyped=None, donors=None):
    """The whole matrix, its blocks, the samples that are left, and the remarks."""
    remarks = Remarks()
    matched = MatchedSamples(samples, genotyped or samples, donors or {}, remarks)
    blocks = read_kinship(path, matched, remarks)
    whole = np.zeros((len(matched.samples),) * 2)
    for members, matrix in blocks:
        whole[np.ix_(members, members)] = matrix
    return whole, [block.samples.tolist() for block in blocks], matched.samples, remarks


def text(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def square(matrix, ids=IDS):
    return text([["id", *ids], *([name, *row] for name, row in zip(ids, matrix, strict=True))])


def pairs(header, scale):
    return header + text([IDS[i], IDS[j], scale * K[i, j]] for i, j in LOWER if i != j and K[i, j])


FILES = {
    "square.tsv": square(K / 2),
    "triangle.tsv": square(np.tril(K)),
    "shuffled.tsv": text([["", *IDS], *([IDS[i], *K[i]] for i in (3, 1, 0, 5, 4, 2))]),
    "from_r.tsv": text([[x.replace("-", ".") for x in IDS], *([IDS[i], *K[i]] for i in range(6))]),
    "header_only.tsv": text([IDS, *K]),
    "all_pairs.tsv": text([IDS[i], IDS[j], 3 * K[i, j]] for i in range(6) for j in range(6)),
    "kinship.tsv": pairs("a\tb\tkinship\n", 0.5),
    "doubled.tsv": pairs("IID1\tIID2\tPI_HAT\n", 1),
    "k.kin0": "#FID1\tIID1\tFID2\tIID2\tNSNP\tKINSHIP\n"
    + text([0, IDS[i], 0, IDS[j], 9, K[i, j] / 2 or -0.03] for i, j in LOWER if i != j),
    "k.grm.bin": K[np.tril_indices(6)].astype("<f4").tobytes(),
    "k.grm.sp": text([i, j, K[i, j]] for i, j in LOWER if K[i, j]),
    "k.grm.gz": gzip.compress(text([i + 1, j + 1, 9, K[i, j]] for i, j in LOWER).encode()),
    "k.rel": text(K),
    "triangle.rel": text(K[i, : i + 1] for i in range(6)),
    "k.rel.bin": K.astype("<f8").tobytes(),
}


def write(folder, name, content=None, ids=IDS):
    content = FILES[name] if content is None else content
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    stem, kind = name.split(".")[:2]
    if kind in ("grm", "rel"):
        rows = [[0, x] for x in ids] if kind == "grm" else [["#IID"], *([x] for x in ids)]
        (folder / f"{stem}.{kind}.id").write_text(text(rows))
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_blocks(tmp_path, name):
    whole, blocks, _, remarks = read(write(tmp_path, name), IDS[::-1])
    np.testing.assert_allclose(whole, K[::-1, ::-1])
    assert blocks == [[0, 4], [1, 3, 5], [2]]
    assert not remarks.warnings and not remarks.dropped


@pytest.mark.parametrize("name", ["square.tsv", "k.grm.sp", "k.kin0"])
def test_repeated_donors_share_a_row_and_absent_ones_are_told(tmp_path, name):
    donors = {"again": "s-0", "x1": "x", "x2": "x"}
    samples = ["s-0", "again", "s-2", "s-4", "x1", "x2"]
    whole, _, left, remarks = read(write(tmp_path, name), samples, [*IDS[::2], "x"], donors)
    np.testing.assert_allclose(whole[:4, :4], K[np.ix_([0, 0, 2, 4], [0, 0, 2, 4])])
    if name == "k.kin0":
        assert whole[4:].tolist() == [[0, 0, 0, 0, 1, 1]] * 2
        assert "count as unrelated: 1 (x)" in remarks.decisions[-1]
    else:
        assert left == samples[:4]
        assert remarks.dropped == {"samples": {"not_in_kinship": 2, "only_in_kinship": 3}}


def test_a_swap_in_the_sample_map_leaves_the_kinship_with_the_genotypes(tmp_path):
    whole, *_ = read(write(tmp_path, "square.tsv"), donors={"s-0": "s-1", "s-1": "s-0"})
    np.testing.assert_allclose(whole, K)


def test_a_matrix_may_name_the_samples_instead_of_the_donors(tmp_path):
    donors = {name: f"d{at // 2}" for at, name in enumerate(IDS)}
    whole, *_ = read(write(tmp_path, "square.tsv"), IDS, ["d0", "d1", "d2"], donors)
    np.testing.assert_allclose(whole, K)


def test_the_diagonal_has_mean_one_over_the_samples(tmp_path):
    path = write(tmp_path, "two.tsv", square([[4, 1], [1, 1]], ["1", "2"]))
    whole, *_ = read(path, ["1", "again", "2"], ["1", "2"], {"again": "1"})
    np.testing.assert_allclose(whole, np.array([[4, 4, 1], [4, 4, 1], [1, 1, 1]]) / 3)


def test_a_thresholded_family_is_mended(tmp_path):
    star = np.eye(6)
    star[0, 1:] = star[1:, 0] = 0.5  # a parent's five children, without their links to each other
    whole, _, _, remarks = read(write(tmp_path, "star.tsv", square(star)))
    values, vectors = np.linalg.eigh(star)
    nearest = star - values[0] * np.outer(vectors[:, 0], vectors[:, 0])
    np.testing.assert_allclose(whole, nearest / nearest.diagonal().mean(), atol=1e-12)
    assert "down to -0.12" in remarks.decisions[0]


def changed(row, column, value, both=False):
    matrix = K.copy()
    matrix[row, column] = value
    if both:
        matrix[column, row] = value
    return square(matrix)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("k.tsv", changed(0, 4, 0.3), "not symmetric: s-0 and s-4 have both 0.3 and 0.5"),
        ("k.tsv", changed(0, 3, 0.3), "not symmetric: s-0 and s-3 have both 0.3 and 0"),
        ("k.tsv", changed(0, 4, 5, both=True), "far from positive semi-definite: s-0 and s-4"),
        ("k.tsv", square(1.9 * np.eye(6) - 0.9), "far from positive semi-definite: among s-0"),
        ("k.tsv", square(1 - K), "s-0 with itself is 0"),
        ("k.tsv", square(0 * K), "s-0 with itself is 0"),
        ("k.tsv", changed(1, 2, np.nan), "s-1 and s-2 is missing"),
        ("k.tsv", square(K).rsplit("s-5", 1)[0], "not square: s-5"),
        ("k.tsv", square(K) + text([["s-1", *K[1]]]), "line 8: the row 's-1' is repeated"),
        ("k.tsv", text(K), "holds numbers, not sample IDs"),
        ("k.tsv", square(K, list("abcdef")), "names none of the samples"),
        ("k.tsv", pairs("", 0.5), "scale of the values is unknown"),
        ("k.tsv", FILES["kinship.tsv"] + "s-0\ts-4\t0.1\n", "not symmetric"),
        ("k.tsv", FILES["kinship.tsv"] + "s-4\ts-0\t0.1\n", "not symmetric"),
        ("k.tsv", "s-0\ts-1\n", "fewer than three columns"),
        ("k.kin0", "#IID1\tIID2\tKINSHIP\nx\ty\t0.25\n", "names none of the samples"),
        ("k.kin0", "#IID1\tIID2\tKINSHIP\n", "If no samples are related"),
        ("k.grm.bin", FILES["k.grm.bin"][:-4], "80 bytes are no matrix of the 6 samples"),
        ("k.grm.sp", FILES["k.grm.sp"] + "6\t0\t0.5\n", "line 10, column 1: '6' is not the number"),
        ("k.rel", text(K[:5]), "5 rows, but the .id file has 6"),
        ("k.rel", text(K[:, :5]), "line 1: its 5 numbers"),
        ("k.rel", text(K).replace("0.25", "x"), "line 2: a cell is not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_files_are_refused(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, name, content))


def test_a_path_stands_for_its_files(tmp_path):
    files = [write(tmp_path, "k.grm.bin"), tmp_path / "k.grm.id"]
    for name in ("k", "k.grm", "k.grm.bin", "k.grm.id", "k.grm.N.bin"):
        assert kinship_files(tmp_path / name) == files
    assert kinship_files(write(tmp_path, "k.kin0")) == [tmp_path / "k.kin0"]
    files[1].unlink()
    for name, message in {"k": "several", "k.grm.bin": "grm.id.* missing", "z": "cannot"}.items():
        with pytest.raises(InputError, match=message):
            kinship_files(tmp_path / name)


def test_too_large_a_block_is_refused(tmp_path):
    ids = [f"s{at}" for at in range(MAX_BLOCK + 1)]
    chain = text([ids[at], ids[at + 1], 0.1] for at in range(MAX_BLOCK))
    full_rows = text([["id", *ids], *([name] + [0.1] * len(ids) for name in ids[:2])])
    for path in (
        write(tmp_path, "k.grm.bin", b"never read", ids),
        write(tmp_path, "k.kin0", "#IID1\tIID2\tKINSHIP\n" + chain),
        write(tmp_path, "k.tsv", full_rows),
    ):
        with pytest.raises(InputError, match=r"(?s)5,001 or more samples.*--king-table-filter"):
            read(path, ids)


def test_a_biobank_of_small_families_stays_small(tmp_path):
    ids = [f"s{at}" for at in range(50_000)]
    siblings = text([ids[at], ids[at + 25_000], 0.25] for at in range(25_000))
    path = write(tmp_path, "k.kin0", "#IID1\tIID2\tKINSHIP\n" + siblings)
    matched = MatchedSamples(ids, ids, {}, Remarks())
    tracemalloc.start()
    blocks = read_kinship(path, matched, Remarks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert [b.samples.tolist() for b in blocks] == [[at, at + 25_000] for at in range(25_000)]
    assert all(block.matrix.tolist() == [[1, 0.5], [0.5, 1]] for block in blocks)


@pytest.mark.parametrize("links", [0, 300, 1000, 3000])
def test_components_agree_with_scipy(links):
    rows, columns = np.random.default_rng(links).integers(2000, size=(2, links))
    graph = coo_array((np.ones(links), (rows, columns)), shape=(2000, 2000))
    labels = connected_components(graph, directed=False)[1]
    least = np.unique(labels, return_index=True)[1]
    assert components(2000, rows, columns).tolist() == least[labels].tolist()


@pytest.mark.parametrize(
    "flags",
    [
        "--make-rel",
        "--make-rel square zs",
        "--make-rel square0",
        "--make-rel bin",
        "--make-rel triangle bin4",
        "--make-grm-bin",
        "--make-grm-list",
        "--make-king-table --king-table-filter 0.0442",
    ],
)
def test_what_plink_writes(tmp_path, flags):
    need(shutil.which("plink2"), "plink2")
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (8000, 60))
    calls[:, 1] = rng.binomial(1, calls[:, 0] / 2) + rng.binomial(1, 0.4, 8000)  # a child
    ids = [f"p{at}" for at in range(60)]
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]
    spelled = np.array(["0/0", "0/1", "1/1"])[calls].tolist()
    rows = ([1, at + 1, at, *"AC...", "GT", *row] for at, row in enumerate(spelled))
    (tmp_path / "in.vcf").write_text(text([["##fileformat=VCFv4.2"], header, *rows]))
    command = ["plink2", "--threads", "1", "--memory", "1000", "--vcf", "in.vcf", "--out", "k"]
    subprocess.run([*command, *flags.split()], cwd=tmp_path, check=True, capture_output=True)
    whole, _, _, remarks = read(tmp_path / "k", ids)
    if "king" in flags:
        expected = np.eye(60)
        expected[0, 1] = expected[1, 0] = 0.5
        np.testing.assert_allclose(whole, expected, atol=0.02)
    else:
        af = calls.mean(axis=1, keepdims=True) / 2
        standard = (calls - 2 * af) / np.sqrt(2 * af * (1 - af))
        expected = standard.T @ standard
        np.testing.assert_allclose(whole, expected / expected.diagonal().mean(), atol=1e-5)
        assert not remarks.decisions
