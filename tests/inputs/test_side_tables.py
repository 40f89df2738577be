"""Side tables: one table gives one answer in every form, and a doubtful one is refused."""

import gzip
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pytest

from acmescan.errors import InputError
from acmescan.inputs.design.column import read_weights
from acmescan.inputs.design.context import read_context
from acmescan.inputs.lists import read_genes, read_groups, read_pairs
from acmescan.inputs.phenotypes.covariates import read_covariates
from acmescan.inputs.phenotypes.library_sizes import read_library_sizes
from acmescan.inputs.samples import MatchedSamples, mapped_ids, read_sample_map
from acmescan.remarks import Remarks

N = 24


@dataclass
class Ids:
    """A study's IDs."""

    samples: list
    donors: list
    genes: list

    def matched(self, remarks):
        return MatchedSamples(self.samples, self.samples, {}, remarks)


def make_ids(numeric, rng):
    """Numeric IDs run from 1, so that row numbers and small counts match them too."""
    prefixes = ("", "", "") if numeric else ("S", "D", "G")
    return Ids(*([f"{prefix}{k + 1}" for k in rng.permutation(N)] for prefix in prefixes))


# Each option gives a table, and a function that reads a file and checks it against that table.


def sample_map(ids, rng):
    donors = [*ids.donors[:-1], "999"]  # The last donor has no genotypes.

    def check(path, remarks):
        assert mapped_ids(path, ids.samples + ids.donors) >= {*ids.samples, *donors}
        found = read_sample_map(path, sorted(ids.samples), sorted(ids.donors), remarks)
        assert found == dict(zip(ids.samples, donors, strict=True))

    return {"sample": ids.samples, "donor": donors}, check


def with_stranger(names, rng):
    """The names, and one that is not in the study, which may come first."""
    at = int(rng.choice([0, 5]))
    return [*names[:at], names[0] + "99", *names[at:]], at


def library_sizes(ids, rng):
    (names, at), sizes = with_stranger(ids.samples, rng), rng.integers(1, 2 * N, N + 1).tolist()

    def check(path, remarks):
        expected = dict(zip(names, sizes, strict=True))
        del expected[names[at]]
        assert read_library_sizes(path, ids.matched(remarks).known, remarks) == expected

    return {"sample": names, "library_size": sizes}, check


def weights(ids, rng):
    (names, at), values = with_stranger(ids.samples, rng), rng.integers(1, N, N + 1).tolist()

    def check(path, remarks):
        found = read_weights(path, ids.matched(remarks), remarks)
        assert found.tolist() == values[:at] + values[at + 1 :]
        assert remarks.dropped == {"samples": {"only_in_weight_file": 1}}

    return {"sample": names, "weight": values}, check


def context(ids, rng):
    levels = rng.permutation(["-", "+", "LPS"] * (N // 3)).tolist()

    def check(path, remarks):
        found = read_context(path, ids.matched(remarks), remarks)
        assert [found.levels[code] for code in found.codes] == levels

    return {"sample": ids.samples, "context": levels}, check


def covariates(ids, rng):
    (names, at), ages = with_stranger(ids.samples, rng), rng.integers(1, 9, N + 1).tolist()
    pcs = rng.normal(size=N + 1).round(4).tolist()

    def check(path, remarks):
        file = read_covariates(path, ids.matched(remarks).known, remarks)
        assert file.samples == names
        found = [np.delete(column.values, at).tolist() for column in file.columns]
        assert found == [np.delete(ages, at).tolist(), np.delete(pcs, at).tolist()]

    return {"sample": names, "age": ages, "pc": pcs}, check


def sample_list(ids, rng):
    count = int(rng.choice([1, 2, 9]))

    def check(path, remarks):
        assert ids.matched(remarks).listed(path).tolist() == [True] * count + [False] * (N - count)

    return {"sample": ids.samples[:count]}, check


def gene_list(ids, rng):
    names, _ = with_stranger(ids.genes[:9], rng)

    def check(path, remarks):
        assert read_genes(path, ids.genes, remarks) == set(range(9))
        assert remarks.dropped == {"listed_genes": {"not_in_expression": 1}}

    return {"gene_id": names}, check


def pairs(ids, rng):
    genes, variants = rng.integers(0, 6, N).tolist(), [f"rs{k}" for k in range(N)]

    def check(path, remarks):
        links = list(zip(genes, variants, strict=True))
        expected = {gene: [v for g, v in links if g == gene] for gene in genes}
        assert (read_pairs(path, ids.genes, remarks), remarks.dropped) == (expected, {})

    return {"gene_id": [ids.genes[gene] for gene in genes], "variant_id": variants}, check


def groups(ids, rng):
    names = [str(number) for number in rng.integers(1, 6, N)]

    def check(path, remarks):
        assert read_groups(path, ids.genes, remarks) == dict(zip(ids.genes, names, strict=True))
        assert not remarks.dropped

    return {"phenotype_id": ids.genes, "group_id": names}, check


OPTIONS = [
    *(sample_map, library_sizes, weights, context, covariates),
    *(sample_list, gene_list, pairs, groups),
]
HEADERS = ["usual", "unfamiliar", "none"]
ROW_NUMBERS = ["none", "write.csv", "write.table", "pandas", "filtered", "twice"]
TITLES = ["none", "plain", "padded", "comment", "with a separator"]


def as_text(table, header, row_numbers, title, separator):
    """Save a table as R, pandas or a spreadsheet would."""
    rows = [[str(cell) for cell in row] for row in zip(*table.values(), strict=True)]
    names = list(table) if header == "usual" else ["Probe", "Wert", "Achse"][: len(table)]
    labels = {
        "none": [],
        "pandas": [range(len(rows))],
        "filtered": [range(len(rows) + 3, 3, -1)],
        "twice": [range(1, len(rows) + 1)] * 2,
    }.get(row_numbers, [range(1, len(rows) + 1)])
    rows = [[*(str(column[at]) for column in labels), *row] for at, row in enumerate(rows)]
    if row_numbers != "write.table":
        names = ["", "X"][: len(labels)] + names
    rows = rows if header == "none" else [names, *rows]
    if row_numbers.startswith("write") or (separator == " " and labels):
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    padding = separator * (len(rows[-1]) - 1)
    above = {
        "none": [],
        "plain": ["Table 2 of the pilot study", "Exported by hand on the first Monday", ""],
        "padded": ["Table 2 of the pilot study" + padding, padding],
        "comment": ["# made by a script, version 2"],
        "with a separator": [f"Our study{separator} as it stood in May"],
    }[title]
    return "\n".join([*above, *map(separator.join, rows)]) + "\n"


# Without a header, only one column that counts can be told for row numbers.
FORMS = [
    (header, row_numbers, title, separator)
    for header, row_numbers, title, separator in product(HEADERS, ROW_NUMBERS, TITLES, "\t,; ")
    if not (header == "none" and row_numbers in ("filtered", "twice"))
]
ENCODERS = [
    str.encode,
    lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
    lambda text: gzip.compress(text.encode()),
]


def is_ambiguous(option, header, row_numbers, title, separator):
    """Whether a table with numeric IDs has two readings in this form, and so may be refused."""
    # The row labels may be the IDs, and the column with the unfamiliar name a covariate.
    labels_may_be_ids = option is covariates and (header, row_numbers) == ("unfamiliar", "filtered")
    # The title may be the header of two columns, of which either could be the list.
    two_cells = title == "with a separator" or (title, separator) == ("comment", ",")
    title_may_be_header = two_cells and header == "none" and row_numbers != "none"
    return labels_may_be_ids or (title_may_be_header and option in (sample_list, gene_list))


@pytest.mark.parametrize("count", [30, pytest.param(len(FORMS), marks=pytest.mark.slow)])
@pytest.mark.parametrize("numeric", [False, True], ids=["text IDs", "numeric IDs"])
@pytest.mark.parametrize("option", OPTIONS)
def test_every_form_gives_the_same_answer(tmp_path, option, numeric, count):
    rng, path = np.random.default_rng([OPTIONS.index(option), numeric]), tmp_path / "table.txt"
    for form in (FORMS[at] for at in rng.permutation(len(FORMS))[:count]):
        table, check = option(make_ids(numeric, rng), rng)
        if numeric and len(table.get("sample", ())) == 1 and form[0] == "none" != form[1]:
            continue  # The single line "1 5" is a list of two IDs, and not a row number and an ID.
        text = as_text(table, *form)
        path.write_bytes(rng.choice(ENCODERS)(text))
        try:
            check(path, Remarks())
        except (AssertionError, InputError) as error:
            if not (numeric and is_ambiguous(option, *form) and "they disagree" in str(error)):
                pytest.fail(f"{form}:\n{text[:200]}\n{error}")


@pytest.mark.parametrize("numeric", [False, True], ids=["text IDs", "numeric IDs"])
@pytest.mark.parametrize("option", OPTIONS)
def test_named_columns_may_stand_anywhere_and_in_parquet(tmp_path, option, numeric):
    rng = np.random.default_rng(1)
    table, check = option(make_ids(numeric, rng), rng)
    frame = pd.DataFrame(table)
    if option is not covariates:
        decoys = {"batch": np.arange(len(frame)) % 3 + 1, "rank": rng.permutation(len(frame)) + 1}
        frame = frame.assign(**decoys).iloc[:, ::-1]
    frame.to_csv(tmp_path / "table.csv")
    frame.to_parquet(tmp_path / "table.parquet")
    check(tmp_path / "table.parquet", Remarks())
    remarks = Remarks()
    check(tmp_path / "table.csv", remarks)
    (note,) = remarks.decisions
    assert all(f"({name})" in note for name in list(table)[: 1 if option is covariates else 2])
    assert "row numbers are passed over" in note


@pytest.mark.parametrize("numeric", [False, True], ids=["text IDs", "numeric IDs"])
@pytest.mark.parametrize("option", [library_sizes, weights, context, covariates])
def test_samples_may_be_row_labels_or_the_header(tmp_path, option, numeric):
    rng = np.random.default_rng(2)
    table, check = option(make_ids(numeric, rng), rng)
    frame = pd.DataFrame(table).set_index("sample").rename_axis(None)
    for saved, label in product([frame, frame.T], ["", False]):
        saved.to_csv(tmp_path / "table.csv", index_label=label)
        check(tmp_path / "table.csv", Remarks())


@pytest.fixture
def write(tmp_path):
    def run(**columns):
        pd.DataFrame(columns).to_csv(tmp_path / "table.csv", index=False)
        return tmp_path / "table.csv"

    return run


NUMBERS = [str(k + 1) for k in range(N)]
NAMES = [f"S{k}" for k in range(N)]
SHUFFLED = np.random.default_rng(3).permutation(NUMBERS).tolist()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"tube": SHUFFLED, "well": SHUFFLED[::-1]}, r"2 \(tube\) and column 3 \(well\)"),
        ({"donor": SHUFFLED, "subject": SHUFFLED[::-1]}, r"2 \(donor\) and column 3 \(subject\)"),
        ({"donor": NAMES, "tube": SHUFFLED}, r"\(donor\) is named as the donor.*\(tube\) match"),
    ],
)
def test_a_doubtful_column_is_refused_with_a_remedy_that_works(write, columns, message):
    with pytest.raises(InputError, match=f"(?s){message}.*Name the right column donor"):
        read_sample_map(write(sample=NAMES, **columns), NAMES, NUMBERS, Remarks())
    wrong, right = columns.values()
    found = read_sample_map(write(sample=NAMES, old=wrong, donor=right), NAMES, NUMBERS, Remarks())
    assert list(found.values()) == right


def test_columns_that_agree_leave_no_doubt(write):
    path = write(sample=NAMES, tube=SHUFFLED, well=SHUFFLED)
    assert list(read_sample_map(path, NAMES, NUMBERS, Remarks()).values()) == SHUFFLED


def test_row_numbers_do_not_stand_in_for_ids_that_match_nothing(tmp_path):
    path = tmp_path / "table.csv"
    pd.DataFrame({"Probe": NAMES, "Wert": [f"other{k}" for k in NUMBERS]}).to_csv(path)
    with pytest.raises(InputError, match="does not link"):
        read_sample_map(path, NAMES, NUMBERS, Remarks())
    pd.Series(["801", "802", "803"], name="x").to_csv(path)
    remarks = Remarks()
    assert not MatchedSamples(NUMBERS, NUMBERS, {}, remarks).listed(path).any()
    assert "3 of 3 (801, 802, 803)" in remarks.warnings[0]


@pytest.mark.parametrize("repeats", [1, 3])
def test_one_table_of_samples_serves_several_options(write, repeats):
    donors, cells = np.repeat(SHUFFLED, repeats)[:N].tolist(), list(range(N, 0, -1))
    reads, sex = [1000 * count for count in cells], ["F", "M"] * (N // 2)
    path = write(sample=NAMES, donor=donors, cells=cells, reads=reads, sex=sex)
    remarks = Remarks()
    mapped = read_sample_map(path, NAMES, NUMBERS, remarks)
    assert list(mapped.values()) == donors
    matched = MatchedSamples(NAMES, NUMBERS, mapped, remarks)
    assert read_weights(path, matched, remarks).tolist() == [
        cells[NAMES.index(name)] for name in matched.samples
    ]
    assert list(read_library_sizes(path, matched.known, remarks).values()) == reads
    assert matched.listed(path).all() and not remarks.warnings
    file = read_covariates(path, matched.known, remarks)
    assert [column.name for column in file.columns] == ["cells", "reads", "sex"]
    assert file.donor_columns == ["donor"]
    with pytest.raises(InputError, match="Name the right column context"):
        read_context(path, matched, remarks)


@pytest.mark.parametrize("mark", ["-", ".", "?"])
def test_a_mark_is_missing_among_numbers_and_a_level_among_text(write, mark):
    def read(*cells):
        matched = MatchedSamples(NAMES, NAMES, {}, Remarks())
        found = read_context(write(sample=NAMES, x=cells * (N // 4)), matched, Remarks())
        return found.levels, len(matched.samples)

    assert read(mark, "6", "24", "NA") == (["6", "24"], N // 2)
    assert read(mark, "+", "+", "NA") == (sorted(["+", mark]), 3 * N // 4)
    assert read(mark, "1+", "2+", "3+") == (sorted(["1+", "2+", "3+", mark]), N)


def test_numeric_ids_that_pandas_wrote_as_fractions_match(write):
    path = write(sample=NAMES, donor=[None, *map(int, SHUFFLED[1:])], age=range(N))
    assert f",{SHUFFLED[1]}.0," in path.read_text()
    donors = read_sample_map(path, NAMES, NUMBERS, Remarks())
    assert list(donors.values()) == ["", *SHUFFLED[1:]]
    known = MatchedSamples(NAMES, NUMBERS, donors, Remarks()).known
    assert read_covariates(path, known, Remarks()).donor_columns == ["donor"]


def test_a_point_between_thousands_is_read_if_another_column_shows_it_and_else_refused(write):
    def read(**columns):
        matched = MatchedSamples(NAMES, NAMES, {}, Remarks())
        return read_weights(write(sample=NAMES, **columns), matched, Remarks()).tolist()

    counts = list(range(700, 700 + 51 * N, 51))
    cells = [f"{count:,}".replace(",", ".") for count in counts]
    assert read(cells=cells, rin=["7,5"] * N) == counts
    with pytest.raises(InputError, match=r"line 8, column 2 \(cells\): '1\.006' seems"):
        read(cells=cells)
    assert read(cells=["1", "2", "3", "1.125"] * (N // 4)) == [1, 2, 3, 1.125] * (N // 4)


def test_a_mark_is_no_group(write):
    path = write(phenotype_id=NAMES[:4], group_id=["G", "-", ".", "G"])
    assert read_groups(path, NAMES, Remarks()) == {"S0": "G", "S3": "G"}


def test_a_fam_file_lists_its_samples_and_not_their_parents(tmp_path):
    trios = [f"F{k} S{k} S{k + 8} S{k + 16} 1 -9\n" for k in range(8)]
    (tmp_path / "children.fam").write_text("".join(trios))
    listed = MatchedSamples(NAMES, NAMES, {}, Remarks()).listed(tmp_path / "children.fam")
    assert np.flatnonzero(listed).tolist() == list(range(8))
