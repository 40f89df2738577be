"""Every kinship format gives the matrix that was written, and bad ones are refused."""

import gzip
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

IDS = ["s-0", "s-1", "s-2", "s-3", "s-4", "s-5"]
K = np.eye(6)  # a trio, a pair of half-siblings and a loner, interleaved
K[[0, 4, 2, 4], [4, 0, 4, 2]] = 0.5
K[[1, 5], [5, 1]] = 0.25
KING = np.where(K, K / 2, -0.2)  # as KING sees people of different ancestries
LOWER = list(zip(*np.tril_indices(6), strict=True))


def read(path, samples=IDS, genotyped=None, donors=None, **options):
    """The whole matrix, its blocks, the samples that are left, and the remarks."""
    remarks = Remarks()
    matched = MatchedSamples(samples, genotyped or samples, donors or {}, remarks)
    blocks = read_kinship(path, matched, remarks, **options)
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
    "gapit.csv": text([IDS[i], *K[i]] for i in range(6)).replace("\t", ","),
    "tassel.txt": "##Matrix_Type=Centered_IBS\n6\n" + text([IDS[i], *K[i]] for i in range(6)),
    "older_tassel.txt": "6\n" + text([IDS[i], *K[i]] for i in range(6)),
    "saige.mtx": "%%MatrixMarket matrix coordinate real symmetric\n% a comment\n6 6 9\n"
    + "".join(f"{i + 1} {j + 1} {K[i, j]}\n".replace(" 0.", " .") for i, j in LOWER if K[i, j]),
    "general.mtx": "%%MatrixMarket matrix coordinate real general\n6 6 12\n"
    + text([i + 1, j + 1, K[i, j]] for i, j in np.argwhere(K)),
    "k.king": text(KING[i, :i] for i in range(1, 6)),
    "k.king.bin": KING.astype("<f4").tobytes(),
    "labelled_king.tsv": square(KING),
}


def write(folder, name, content=None, ids=IDS):
    content = FILES[name] if content is None else content
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    stem, kind = name.split(".")[:2]
    if kind in ("grm", "rel", "king"):
        rows = [[0, x] for x in ids] if kind == "grm" else [["#IID"], *([x] for x in ids)]
        (folder / f"{stem}.{kind}.id").write_text(text(rows))
    if kind == "mtx":
        (folder / f"{name}.sampleIDs.txt").write_text(text([x] for x in ids))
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
        ("k.tsv", text(K), "no sample IDs.\n.*--kinship-ids"),
        ("k.tsv", text(K[i, : i + 1] for i in range(6)), "no sample IDs"),
        ("k.tsv", square(K, list(range(6))), "only numbered from 0"),
        ("k.csv", FILES["gapit.csv"].rsplit("s-5", 1)[0], "5 rows of 6 values"),
        ("k.csv", FILES["gapit.csv"].replace("s-5", "s-1"), "'s-1' is a duplicate"),
        ("k.mtx", FILES["saige.mtx"].rsplit("6 6 1", 1)[0], "8 entries, but its header promises 9"),
        (
            "k.mtx",
            FILES["saige.mtx"].replace("6 6 9", "7 7 9"),
            "7 by 7, but the file of IDs has 6",
        ),
        ("k.mtx", FILES["saige.mtx"] + "0 1 .5\n", "line 13: the row and the column"),
        ("k.mtx", FILES["saige.mtx"] + "2 1\n", "line 13: the line has not three"),
        ("k.mtx", FILES["saige.mtx"].replace("real", "pattern"), "not 'coordinate real'"),
        ("k.king", text(KING[i, :i] for i in range(1, 5)), "5 rows, but the file of IDs has 6"),
        ("k.tsv", square(K, list("abcdef")), "names none of the samples"),
        ("k.tsv", pairs("", 0.5), "scale of the values is unknown"),
        ("k.tsv", FILES["kinship.tsv"] + "s-0\ts-4\t0.1\n", "not symmetric"),
        ("k.tsv", FILES["kinship.tsv"] + "s-4\ts-0\t0.1\n", "not symmetric"),
        ("k.tsv", "s-0\ts-1\n", "fewer than three columns"),
        ("k.kin0", "#IID1\tIID2\tKINSHIP\nx\ty\t0.25\n", "names none of the samples"),
        ("k.kin0", "#IID1\tIID2\tKINSHIP\n", "If no samples are related"),
        ("k.grm.bin", FILES["k.grm.bin"][:-4], "80 bytes are no matrix of the 6 samples"),
        ("k.grm.sp", FILES["k.grm.sp"] + "6\t0\t0.5\n", "line 10, column 1: '6' is not the number"),
        ("k.rel", text(K[:5]), "5 rows, but the file of IDs has 6"),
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
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["gapit.csv", "tassel.txt", "square.tsv", "header_only.tsv"])
def test_ids_that_are_numbers_are_not_taken_for_values(tmp_path, name):
    ids = list("316042")
    content = FILES[name].replace(".0", "")
    for old, new in zip(IDS, ids, strict=True):
        content = content.replace(old, new)
    np.testing.assert_allclose(read(write(tmp_path, name, content), ids[::-1])[0], K[::-1, ::-1])


@pytest.mark.parametrize(
    "listed",
    [
        text([x] for x in IDS),
        text([x] for x in ["sample_id", *IDS]),
        text([at % 2, x, 0, 0, 1, -9] for at, x in enumerate(IDS)),
        '"","x"\n' + "".join(f'"{at + 1}","{x}"\n' for at, x in enumerate(IDS)),
    ],
    ids=["list", "headed", "fam", "from_r"],
)
def test_a_bare_matrix_takes_its_ids_from_the_stated_file(tmp_path, listed):
    path, ids = write(tmp_path, "k.txt", text(K)), write(tmp_path, "ids.txt", listed)
    whole, _, _, remarks = read(path, IDS[::-1], id_path=ids)
    np.testing.assert_allclose(whole, K[::-1, ::-1])
    assert remarks.decisions == ["The rows of k.txt are the samples of ids.txt, in its order."]
    with pytest.raises(InputError, match="of the 6 samples in the file of IDs"):
        read(write(tmp_path, "k.txt", text(K[:5, :5])), id_path=ids)
    with pytest.raises(InputError, match="names its own samples"):
        read(write(tmp_path, "square.tsv"), id_path=ids)


def test_ids_are_joined_to_their_families_if_the_genotypes_have_them_so(tmp_path):
    path = write(tmp_path, "k.rel")
    (tmp_path / "k.rel.id").write_text(text([["#FID", "IID"], *(["f", x] for x in IDS)]))
    np.testing.assert_allclose(read(path, [f"f_{x}" for x in IDS])[0], K)


def write_king_tables(folder, ids=IDS, kinship=KING, families="abaccb"):
    """The .kin and the .kin0 of `king --kinship`. Phi, the pedigree's word, is wrong on purpose."""
    within = [["FID", "ID1", "ID2", "N_SNP", "Z0", "Phi", "HetHet", "IBS0", "Kinship", "Error"]]
    across = [["FID1", "ID1", "FID2", "ID2", "N_SNP", "HetHet", "IBS0", "Kinship"]]
    for i, j in zip(*np.triu_indices(len(ids), 1), strict=True):
        if families[i] == families[j]:
            within.append([families[i], ids[i], ids[j], 9, 1, 0.1, 0, 0, kinship[i, j], 0])
        else:
            across.append([families[i], ids[i], families[j], ids[j], 9, 0, 0, kinship[i, j]])
    (folder / "king.kin").write_text(text(within))
    (folder / "king.kin0").write_text(text(across))


@pytest.mark.parametrize("name", ["king", "king.kin", "king.kin0"])
def test_both_of_kings_tables_are_read(tmp_path, name):
    write_king_tables(tmp_path)
    whole, _, _, remarks = read(tmp_path / name)
    np.testing.assert_allclose(whole, K)
    assert "within families from king.kin." in remarks.decisions[0] and not remarks.warnings
    assert [each.name for each in kinship_files(tmp_path / name)] == ["king.kin0", "king.kin"]


def test_kings_ids_may_repeat_across_families(tmp_path):
    write_king_tables(tmp_path, "112122")
    np.testing.assert_allclose(
        read(tmp_path / "king", ["a_1", "b_1", "a_2", "c_1", "c_2", "b_2"])[0], K
    )


@pytest.mark.parametrize(("families", "warned"), [("abaccb", True), ("abcdef", False)])
def test_a_lost_table_of_families_is_noticed(tmp_path, families, warned):
    write_king_tables(tmp_path, families=families)
    (tmp_path / "king.kin").unlink()
    codes = [warning.code for warning in read(tmp_path / "king")[3].warnings]
    assert codes == ["king_families_missing"] * warned


def test_plinks_table_has_all_pairs_and_is_read_alone(tmp_path):
    write_king_tables(tmp_path)
    path = write(tmp_path, "king.kin0", FILES["k.kin0"])
    assert kinship_files(path) == [path]


def test_repeated_samples_count_towards_the_limit(tmp_path):
    samples = [f"cell{at}" for at in range(MAX_BLOCK + 2)]
    donors = {name: IDS[4 * (at % 2)] for at, name in enumerate(samples)}
    for name in ("k.kin0", "k.grm.bin", "square.tsv"):
        with pytest.raises(InputError, match=r"(?s)5,002 or more.*of 2 donors.*pseudobulk"):
            read(write(tmp_path, name), samples, IDS, donors)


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
