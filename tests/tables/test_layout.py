"""Each rule about where a table starts and ends, and the formats that hold one."""

import csv
import io
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvol
from gpuvol.tables.reading.formats import STANDARD_INPUT, read_table
from gpuvol.tables.reading.options import ReadOptions
from tests.tables.test_reading import matrix, read

ROWS = "".join(f"s{k},{20 + k * 7 % 11},{k * 3 % 5}.5\n" for k in range(12))
WIDE = pd.DataFrame(np.random.default_rng(0).uniform(900, 3000, (12, 9)).round())


@pytest.mark.parametrize(
    ("header", "body"),
    [
        ("sample,1100,1102", ROWS),
        ("country,2019,2020", ROWS),
        ("country,1/22/20,1/23/20", ROWS),
        ("country,Jan 2020,Feb 2020", ROWS),
        ("2019,2020,2021", WIDE.iloc[:, :3].to_csv(header=False, index=False)),
        (",".join(map(str, range(1100, 1118, 2))), WIDE.to_csv(header=False, index=False)),
        (
            ",".join(str(round(1e7 / k)) for k in range(4000, 4900, 100)),
            WIDE.to_csv(header=False, index=False),
        ),
    ],
    ids=range(7),
)
def test_a_header_of_years_wavelengths_or_dates(tmp_path, header, body):
    table = read(tmp_path, f"{header}\n{body}")
    assert (table.names, table.n_rows) == (tuple(header.split(",")), 12)


@pytest.mark.parametrize(
    "text",
    [
        "s,1,2\n" + ROWS,
        "".join(f"{100 + k},{200 + k},{300 + k}\n" for k in range(13)),
        "".join(f"s,{1990 + k},{1991 + k}\n" for k in range(13)),
    ],
    ids=range(3),
)
def test_a_first_row_that_is_merely_in_order_is_data(tmp_path, text):
    assert read(tmp_path, text).n_rows == 13


@pytest.mark.parametrize("separator", ["\t", " ", ","])
@pytest.mark.parametrize("row_name", ["{}", "car{}"])
def test_a_header_one_name_short(tmp_path, separator, row_name):
    lines = ['"kind","y"', *(f'"{row_name.format(3 * k)}","{"ab"[k % 2]}",{k}.5' for k in range(9))]
    table = read(tmp_path, "\n".join(lines).replace(",", separator))
    assert table.names == ("c1", "kind", "y")
    assert table["y"][1].as_py() == "1.5"
    assert matrix(table).shape == (9, 3)


def test_separators_at_the_ends_of_rows_are_not_row_names(tmp_path):
    assert read(tmp_path, "name,a,b\n" + ROWS.replace("\n", ",\n")).names == ("name", "a", "b")


@pytest.mark.parametrize("row", ["Al,-,-", "-,-,-", "Al,,"])
def test_a_first_or_last_row_of_blanks_is_data(tmp_path, row):
    assert read(tmp_path, f"name,a,b\n{row}\n{ROWS}{row}\n").n_rows == 14


@pytest.mark.parametrize(
    "footer",
    [
        "Total,295,29\nSource: our own survey\n",
        "\nTotal,295,29\n\nSource: shops, farms, mills, 2020\n* estimated\n",
        ",295,29\n",
        "Total of all shops,295,29\n",
        "\nProvisional\n",
        "All figures are for the year to March,,\n",
    ],
)
def test_totals_and_footnotes(tmp_path, footer):
    table = read(tmp_path, f"name,a,b\n{ROWS}{footer}")
    assert table.n_rows == 12
    assert len(table.notes) == len(footer.split("\n")) - footer.split("\n").count("")


@pytest.mark.parametrize("last", ["Total Recall,25,3", ",25,3"])
def test_a_last_row_that_is_no_total(tmp_path, last):
    assert read(tmp_path, f"name,a,b\n{ROWS}{last}\n").n_rows == 13


@pytest.mark.parametrize("copies", [1, 10_000])
def test_empty_rows_are_counted(tmp_path, copies):
    table = read(tmp_path, f"name,a,b\n{ROWS},,\n\n{ROWS * copies}\n\n")
    assert table.notes == ("skipped 2 empty rows from line 14 on, which `row` does not count",)
    assert table.lines[11:13].tolist() == [13, 16]


def test_sheets_that_were_not_read_are_named(tmp_path, frame):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as book:
        for name, n_rows in {"North": 5, "South": 50, "West": 9}.items():
            frame[:n_rows].to_excel(book, sheet_name=name, index=False)
    (note,) = read_table(tmp_path / "book.xlsx", ReadOptions()).notes
    assert "read sheet 'South', and not 'North', 'West'" in note


def test_western_code_page(tmp_path):
    table = read(tmp_path, "Größe;Ort\n1;Sète €\n2;Köln\n".encode("cp1252"))
    assert (table.names[0], table["Ort"][0].as_py()) == ("Größe", "Sète €")
    assert "--encoding" in table.notes[0]
    with pytest.raises(ValueError, match="line 3"):
        read(tmp_path, "a,b\n1,é\n".encode() + b"2,\xe9\n")
    with pytest.raises(ValueError, match="line 2"):
        read(tmp_path, b"a,b\n2,\xe9\n" + "1,é\n".encode())


def test_a_long_cell(tmp_path):
    limit, text = csv.field_size_limit(), "word " * 50_000
    assert read(tmp_path, f"name,a,b\n{text}.,1,2\n{ROWS}")["name"][0].as_py() == f"{text}."
    assert csv.field_size_limit() == limit


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(buffer, text):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("pool.csv", text)


FORMATS = {
    "json lines": lambda f: f.to_json(orient="records", lines=True, date_format="iso"),
    "json": lambda f: f.to_json(orient="records", indent=2, date_format="iso"),
    "feather": lambda f: saved(f.to_feather),
    "zip": lambda f: saved(lambda buffer: zipped(buffer, f.to_csv(index=False))),
}


@pytest.mark.parametrize("form", FORMATS)
def test_formats(tmp_path, frame, form):
    table = read(tmp_path, FORMATS[form](frame))
    assert list(table.names) == list(frame)
    assert_allclose(matrix(table), gpuvol.design_matrix(frame).X, atol=1e-9)


def test_json_lines_with_records_inside_and_mixed_types(tmp_path):
    records = [{"a": {"b": k}, "c": "n/a" if k == 1 else k} for k in range(3)]
    for own in (records, records[::2]):
        table = read(tmp_path, "\n".join(map(json.dumps, own)))
        assert table["a.b"][-1].as_py() == 2
    with pytest.raises(ValueError, match="line 2"):
        read(tmp_path, '{"a": 1}\n{"a": \n')


def test_npz(tmp_path):
    X = np.arange(6.0).reshape(3, 2)
    assert_allclose(
        np.column_stack(read(tmp_path, saved(lambda b: np.savez_compressed(b, X))).columns), X
    )
    with pytest.raises(ValueError, match=r"2 arrays \('X.npy', 'Z.npy'\)"):
        read(tmp_path, saved(lambda buffer: np.savez(buffer, X=X, Z=X)))
    table = read(tmp_path, saved(lambda buffer: np.savez(buffer, y=[7, 8, 9], X=X)))
    assert (table.names, table["y"].to_pylist()) == (("c1", "c2", "y"), [7, 8, 9])
    with pytest.raises(ValueError, match="give a y per row"):
        read(tmp_path, saved(lambda buffer: np.savez(buffer, X=X, y=X)))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(ROWS.encode())))
    assert read_table(STANDARD_INPUT, ReadOptions()).n_rows == 12
