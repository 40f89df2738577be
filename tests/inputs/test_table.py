import bz2
import csv
import gzip
import io
import lzma
import math
import struct
import subprocess
from shutil import which

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acmescan.errors import InputError
from acmescan.inputs.tables import table as table_module
from acmescan.inputs.tables import text
from acmescan.inputs.tables.filematrix import FileMatrix
from acmescan.inputs.tables.opening import open_table
from acmescan.remarks import Remarks
from tests.conftest import need

PLAIN = "id\ta\tb\tc\ng1\t1.5\t-2\t1000\ng2\tNA\t0.25\t3e-5\n"
VALUES = [[1.5, -2, 1000], [math.nan, 0.25, 3e-5]]


def read(path, content=None):
    """The names, labels and numbers of a matrix."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = open_table(path)
    blocks = [rows.numbers(range(1, len(table.names))) for rows in table.blocks()]
    return table.names[1:], table.strings(0)[0], np.concatenate(blocks)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.txt"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(text, "_FIRST_BYTES", 64)
    monkeypatch.setattr(text, "_CHUNK_BYTES", 37)


FORMS = {
    "commas": PLAIN.replace("\t", ","),
    "aligned": " " + PLAIN.replace("\t", "    ").replace("\n", " \n  "),
    "tabs and spaces": "id\ta b c\ng1\t1.5 -2 1000\ng2\tNA 0.25 3e-5\n",
    "decimal commas": PLAIN.replace("\t", ";").replace(".", ","),
    "decimal commas between tabs": PLAIN.replace(".", ","),
    "decimal commas between spaces": PLAIN.replace("\t", " ").replace(".", ","),
    "thousands commas": PLAIN.replace("1000", "1,000"),
    "thousands points": PLAIN.replace(".", ",").replace("1000", "1.000"),
    "thousands spaces": PLAIN.replace("1000", "1\xa0000"),
    "minus sign": PLAIN.replace("-2", "\u22122"),
    "padded": PLAIN.replace("\t", " , "),
    "R": '"a" "b" "c"\n"g1" 1.5 -2 1000\n"g2" NA 0.25 3e-5\n',
    "R csv": '"","a","b","c"\n"g1",1.5,-2,1000\n"g2",NA,0.25,3e-5\n',
    "title": "Expression of two genes, as of May\n\n" + PLAIN,
    "padded title": "Expression\t\t\t\n\t\t\t\n" + PLAIN,
    "comments": "## made today\n# by hand\n#" + PLAIN + "# the end\n",
    "blank rows": PLAIN.replace("\n", "\n\n\t\t\t\n"),
    "trailing separators": PLAIN.replace("\n", "\t\t\n"),
    "trailing separators below the header": PLAIN.replace("\n", "\t\n").replace("c\t", "c"),
    "no last line end": PLAIN[:-1],
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    **{f"missing as {na!r}": PLAIN.replace("NA", na) for na in ("", ".", "NaN", "#N/A", "null")},
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip members": gzip.compress(PLAIN[:12].encode()) + gzip.compress(PLAIN[12:].encode()),
    "bzip2": bz2.compress(PLAIN.encode(), 1),
    "xz": lzma.compress(PLAIN.encode()),
    "zstd": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(path, form):
    names, labels, values = read(path, FORMS[form])
    assert (names, labels) == (["a", "b", "c"], ["g1", "g2"])
    np.testing.assert_array_equal(values, VALUES)


NAMES = st.from_regex(r"[a-mé][a-z0-9_ ,;\"'-]{0,6}[A-Z]", fullmatch=True)


@settings(max_examples=120)
@given(
    data=st.data(),
    separator=st.sampled_from("\t,; "),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    short_header=st.booleans(),
)
def test_what_the_csv_module_writes_is_read_to_the_last_bit(
    path, small_chunks, data, separator, ending, encoding, quoting, short_header
):
    names = data.draw(st.lists(NAMES, min_size=3, max_size=6))
    labels = data.draw(st.lists(NAMES, min_size=3, max_size=8))
    number = st.floats(allow_infinity=False) | st.integers(-999, 10**6)
    row = st.lists(number, min_size=len(names), max_size=len(names))
    values = [data.draw(row) for _ in labels]
    out = io.StringIO()
    writer = csv.writer(out, delimiter=separator, lineterminator=ending, quoting=quoting)
    writer.writerow(names if short_header else ["id", *names])
    writer.writerows([label, *map(repr, row)] for label, row in zip(labels, values, strict=True))
    found = read(path, out.getvalue().encode(encoding))
    assert found[:2] == (names, labels)
    np.testing.assert_array_equal(found[2], np.array(values, float))


@given(
    st.lists(
        st.from_regex(r"-?[0-9]{1,20}\.[0-9]{4,25}(e-?[0-9]{1,2})?", fullmatch=True), min_size=1
    )
)
def test_decimals_are_rounded_correctly_under_either_mark(path, cells):
    for mark in ".,":
        content = "id;a\n" + "".join(f"g;{cell.replace('.', mark)}\n" for cell in cells)
        assert read(path, content)[2][:, 0].tolist() == list(map(float, cells))


@settings(max_examples=300)
@given(st.text('ab1.,;\t "#\n\r-é', max_size=60) | st.binary(max_size=40))
def test_any_content_is_read_or_refused(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    try:
        table = open_table(path)
        for rows in table.blocks():
            assert len(rows.cells(len(rows) - 1)) == len(table.names)
            assert rows.numbers(range(len(table.names))).shape == (len(rows), len(table.names))
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "\ng3\t1\t2\n", "line 5: the row has 3 cells"),
        (PLAIN + "g3\t1\t2\t3\t4\n", "line 4: the row has 5 cells"),
        (PLAIN.replace("0.25", "O.25"), "line 3, column b: 'O.25' is not a number"),
        (PLAIN.replace("0.25", "-Inf"), "line 3, column b: the value is infinite"),
        (PLAIN.replace("1000", "1,25").replace("-2", "2.5"), "line 2, column c: '1,25'"),
        ("id\ta\tb\ng\t1,234\t5\n", "line 2, column a: '1,234' may have a decimal comma"),
        ("\n\n", "empty"),
        (b"PK\x03\x04\0\0", "Excel"),
        (gzip.compress(PLAIN.encode())[:-6], "truncated"),
        (gzip.compress(PLAIN.encode())[:-8] + bytes(8), "corrupt"),
        (lzma.compress(PLAIN.encode())[:-6], "truncated"),
        (PLAIN.encode("utf-16")[:-1], "truncated"),
        (PLAIN.encode() + bytes(9), "binary or corrupt"),
    ],
    # Not the content: gzip stamps it with the time, and parallel workers must agree on names.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_bad_text_is_refused_at_its_place(path, content, message):
    with pytest.raises(InputError, match=message):
        read(path, content)


def test_lines_are_counted_across_chunks_and_within_quotes(path, small_chunks):
    rows = "".join(f"g{i},{i}\r\n\r\n" for i in range(40))
    with pytest.raises(InputError, match="line 85, column a"):
        read(path, f'Title\r\nid,a\r\n"two\r\nlines",1\r\n{rows}last,x\r\n')


def test_bgzip_cut_between_blocks_is_refused(path):
    need(which("bgzip"), "bgzip")
    packed = subprocess.run(["bgzip"], input=PLAIN.encode(), capture_output=True).stdout
    assert read(path, packed)[1] == ["g1", "g2"]
    with pytest.raises(InputError, match="truncated"):
        read(path, packed[:-28])


def test_a_guessed_code_page_is_told_once(path):
    path.write_bytes(PLAIN.replace("g2", "Noël").encode().replace(b"g1", "Zoë".encode("cp1252")))
    remarks = Remarks()
    assert open_table(path, remarks).strings(0) == [["Zoë", "Noël"]]
    assert len(remarks.warnings) == 1


def test_limits(path, monkeypatch, small_chunks):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 200)
    monkeypatch.setattr(table_module, "MAX_COLUMNS", 20)
    with pytest.raises(InputError, match="line is longer"):
        read(path, "a" * 300)
    with pytest.raises(InputError, match="columns; the limit"):
        read(path, "a," * 30)


def test_parquet_with_a_pandas_index(tmp_path):
    path = tmp_path / "table.parquet"
    frame = pd.DataFrame(VALUES, ["g1", "g2"], list("abc")).astype({"a": "Float32", "c": str})
    frame.to_parquet(path)
    names, labels, values = read(path)
    assert (names, labels) == (["a", "b", "c"], ["g1", "g2"])
    np.testing.assert_array_equal(values, VALUES)
    with pytest.raises(InputError, match="truncated or corrupt"):
        read(path, path.read_bytes()[:-20])


def test_filematrix_is_read_column_by_column(tmp_path):
    data = tmp_path / "m.bmat"
    data.write_bytes(struct.pack("<6i", 1, 2, -(2**31), 4, 5, 6))
    (tmp_path / "m.desc.txt").write_text("# A matrix\nnrow=3e+00\nncol=2\ntype=integer\nsize=4\n\n")
    with pytest.raises(InputError, match="no row names"):
        open_table(data)
    (tmp_path / "m.nmsrow.txt").write_text("a\nb\nc\n")
    (tmp_path / "m.nmscol.txt").write_text("g1\ng2\n")
    names, labels, values = read(tmp_path / "m")
    assert (names, labels) == (["a", "b", "c"], ["g1", "g2"])
    np.testing.assert_array_equal(values, [[1, 2, math.nan], [4, 5, 6]])
    data.write_bytes(bytes(20))
    with pytest.raises(InputError, match="truncated"):
        FileMatrix.open(data)
