"""However a table was saved, it gives the same design matrix or a message that says what to do."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvol
from gpuvol.tables.design import build_design
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.reading.formats import read_table
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Spelling


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def below_header(text, line):
    return text.replace("\n", f"\n{line}\n", 1)


def grouped(frame, group, decimal):
    marks = str.maketrans(",.", group + decimal)
    return frame.assign(
        **{n: [f"{v:,}".translate(marks) for v in frame[n]] for n in frame.select_dtypes("number")}
    )


SAVINGS = {
    "plain": csv,
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "utf-8 mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16 tabs": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: csv(f).encode("utf-16-be"),
    "cr": lambda f: csv(f).replace("\n", "\r"),
    "crlf": lambda f: csv(f).replace("\n", "\r\n"),
    "pipes": lambda f: csv(f, sep="|"),
    "spaces": lambda f: csv(f, sep=" "),
    "space after comma": lambda f: csv(f, quoting=1).replace(",", ", "),
    "decimal comma": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal comma": lambda f: csv(f, decimal=","),
    "thousands commas": lambda f: csv(grouped(f, ",", ".")),
    "thousands points": lambda f: csv(grouped(f, ".", ","), sep=";"),
    "thousands spaces": lambda f: csv(grouped(f, "\xa0", ","), sep=";"),
    "sep line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "title": lambda f: "Sales, north\n\n" + csv(f),
    "padded title": lambda f: "Sales,,,,\nRows,120,,,\n,,,,\n" + csv(f),
    "units": lambda f: below_header(csv(f), "m2,deg,-,-,EUR"),
    "empty rows": lambda f: below_header(csv(f), ",,,,") + "\n  \n,,,,\n",
    "totals": lambda f: csv(f) + "Total,3,,,99\n",
    "trailing separator": lambda f: csv(f).replace("\n", ",\n"),
    "upper case": lambda f: csv(f).upper(),
    "mixed case": lambda f: csv(f).replace("Ely", " ELY", 9),
    "day first": lambda f: csv(f, date_format="%d.%m.%Y"),
    "month first": lambda f: csv(f, date_format="%m/%d/%y"),
    "month names": lambda f: csv(f, date_format="%d %b %Y"),
    "parquet": lambda f: f.set_axis(f.index[::-1] % 7).to_parquet(),
}


def read(tmp_path, content, reading=None):
    path = tmp_path / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, reading or ReadOptions())


def matrix(table):
    return build_design(table, EncodingOptions()).X


@pytest.mark.parametrize(
    "copies", [1, pytest.param(300, marks=pytest.mark.slow)], ids=["small", "over a megabyte"]
)
@pytest.mark.parametrize("saving", SAVINGS)
def test_resavings(tmp_path, frame, saving, copies):
    frame = pd.concat([frame] * copies)
    table = read(tmp_path, SAVINGS[saving](frame))
    assert [name.lower() for name in table.names] == list(frame)
    assert_allclose(matrix(table), gpuvol.design_matrix(frame).X, atol=1e-9)


def test_workbook_with_a_cover_sheet_and_a_title(tmp_path, frame):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"About": ["made for a test"]}).to_excel(book, sheet_name="Cover")
        frame.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["B2"] = "Sales"
    table = read_table(tmp_path / "book.xlsx", ReadOptions())
    assert_allclose(matrix(table), gpuvol.design_matrix(frame).X, atol=1e-9)
    assert read_table(tmp_path / "book.xlsx", ReadOptions(sheet="cover")).n_rows == 1


@pytest.mark.parametrize("title", ["", "Sales\n\n", "Sales,,,,\n"])
def test_no_header(tmp_path, frame, title):
    table = read(tmp_path, title + csv(frame, header=False))
    assert (table.names, table.n_rows) == (("c1", "c2", "c3", "c4", "c5"), 120)


def test_a_header_of_numbers(tmp_path):
    assert read(tmp_path, "0,1,2\n5,6,7\n8,1,3\n").n_rows == 2
    years = "2019,2020,y\n5,6,7\n8,1,3\n"
    assert read(tmp_path, years, ReadOptions(known_names=("Y",))).names == ("2019", "2020", "y")
    assert read(tmp_path, years, ReadOptions(header=1)).n_rows == 2
    assert read(tmp_path, years, ReadOptions(header=0)).n_rows == 3


def test_libsvm_and_npy(tmp_path):
    expected = np.array([[3, 0, 1.5], [-1, 2, 0], [4, 0, 0]])
    np.save(tmp_path / "pool.npy", expected.astype(">f4"))
    for table in (
        read(tmp_path, "3 2:1.5\r\n-1 1:2\r\n4\r\n"),
        read_table(tmp_path / "pool.npy", ReadOptions()),
    ):
        assert_allclose(np.column_stack(table.columns), expected)


@pytest.mark.parametrize(
    ("content", "flag", "reading", "first"),
    [
        ("a,b\n1,Тверь\n2,x\n".encode("cp1251"), "--encoding", ReadOptions("cp1251"), 1),
        ("a;b\n1.234;5\n2.500;7\n", "--decimal", ReadOptions(spelling=Spelling(",")), 1234),
        ('a,b\n"1,234",5\n"2,500",7\n', "--decimal", ReadOptions(spelling=Spelling(",")), 1.234),
        (
            "a,b\n01/02/1970,5\n03/04/1970,7\n",
            "--dates",
            ReadOptions(spelling=Spelling(dates="dmy")),
            31,
        ),
    ],
)
def test_what_is_ambiguous_names_its_flag(tmp_path, content, flag, reading, first):
    with pytest.raises(ValueError, match=flag):
        matrix(read(tmp_path, content))
    design = build_design(read(tmp_path, content, reading), EncodingOptions(columns=["a"]))
    intercept, slope = design.original_units([0, 1])
    assert (design.X[0, 1] - intercept) / slope == pytest.approx(first)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no data rows"),
        ("a,b\n1,2\n3,4\n5,6\n7,8,9\n", "line 5"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3"),
        ("a,b\n1,2\n3,4\nabout 5,6\n", "row 2 (counting from 0) has 'about 5'"),
        ("a,b\n1,2\n3,4\ninf,6\n", "has 'inf'"),
        ("a,b\n2020-01-01,2\n2020-01-02,4\n2020-13-45,6\n", "should hold dates"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-9], "gzip"),
        (b"PAR1 and no more", "Parquet"),
        (b"PK\x03\x04 and no more", "workbook"),
    ],
)
def test_damage_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        matrix(read(tmp_path, content))
