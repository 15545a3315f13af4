"""Instruments write second headers, second tables, and samples in columns."""

import csv
import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from gpuvol.tables.reading.formats import read_table
from gpuvol.tables.reading.options import ReadOptions

NANOMETRES = np.arange(900, 1500, 25)
WAVENUMBERS = ["sample", *(1e7 / NANOMETRES).round(1)]
BANDS = ["sample", *(f"band{k}" for k in range(len(NANOMETRES)))]


def spectra(n_samples):
    """Return a record for each sample: its name, and a smooth spectrum with two peaks."""
    heights = np.random.default_rng(0).uniform(0.5, 1, (n_samples, 2))
    peaks = np.exp(-(((NANOMETRES - np.array([[1050], [1350]])) / 90) ** 2))
    return [[f"vial{k}", *row] for k, row in enumerate((heights @ peaks).round(4).tolist())]


def as_csv(records):
    text = io.StringIO()
    csv.writer(text).writerows(records)
    return text.getvalue().encode()


def as_workbook(records):
    book = openpyxl.Workbook()
    for record in records:
        book.active.append(record)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


@pytest.fixture
def read(tmp_path):
    def read_records(records, save=as_csv, **options):
        (tmp_path / "export").write_bytes(save(records))
        return read_table(tmp_path / "export", ReadOptions(**options))

    return read_records


def first_column(table):
    return table.columns[0].to_pylist()


def names_of(records):
    return [record[0] for record in records]


# A second header


@pytest.mark.parametrize(
    ("header", "second", "n_samples", "save"),
    [
        (WAVENUMBERS, ["wavelength", *NANOMETRES], 30, as_csv),
        (WAVENUMBERS, ["wavelength", *NANOMETRES], 6, as_workbook),
        (BANDS, ["centre", *NANOMETRES], 30, as_csv),
        (BANDS, ["centre", *WAVENUMBERS[1:]], 30, as_csv),
        (BANDS[:4], ["λ (nm)", 443, 490, 665], 30, as_csv),
        (BANDS[:6], ["", 443, 490, 560, 665, 842], 30, as_csv),
    ],
    ids=["named", "few rows", "even", "even inverses", "few columns", "nameless"],
)
def test_a_second_header_is_skipped(read, header, second, n_samples, save):
    rows = [row[: len(header)] for row in spectra(n_samples)]
    table = read([header, second, *rows], save)
    assert first_column(table) == names_of(rows)
    assert table.names[0] == "sample"
    assert any("line 2 for a second header" in note for note in table.notes)


def test_a_second_header_above_one_new_row_is_skipped(read):
    records = [BANDS, ["", *NANOMETRES], *spectra(1)]
    assert first_column(read(records, expected=dict.fromkeys(BANDS[1:], ()))) == ["vial0"]


def test_the_header_flag_keeps_a_second_header(read):
    assert read([BANDS, ["nm", *NANOMETRES], *spectra(9)], header=1).n_rows == 10


@pytest.mark.parametrize(
    ("first", "is_queried"),
    [
        (["odd", 900, 400, 700, 100, 800], False),
        (["NM", 0.1, 0.2, 0.3, 0.4, 0.5], False),
        (["odd", 110, 250, 300, 720, 800], True),
    ],
)
def test_an_odd_first_sample_is_kept(read, first, is_queried):
    rows = [first, *(row[:1] + row[4:9] for row in spectra(30))]
    table = read([BANDS[:6], *rows])
    assert first_column(table) == names_of(rows)
    assert any("line 2 is read as data" in note for note in table.notes) == is_queried


@pytest.mark.parametrize("header", [WAVENUMBERS, BANDS], ids=["numbers", "names"])
def test_labels_that_counted_a_second_header_find_their_rows(gpuvol_cli, header):
    former_rows = [["wavelength", *NANOMETRES], *spectra(30)]
    Path("pool.csv").write_bytes(as_csv([header, *former_rows]))
    labels = [[row, *former_rows[row], 10 * former_rows[row][7]] for row in range(12)]
    Path("labels.csv").write_bytes(as_csv([["row", *header, "y"], *labels]))
    result = gpuvol_cli("fit pool.csv labels.csv --target y --lam 1e-6")
    assert_allclose(result.csv().prediction, [10 * row[7] for row in spectra(30)], atol=0.01)
    assert "as an earlier gpuvol did" in result.err


# A second table


def readings(n_rows):
    rows = [[f"w{k}", "ab"[k % 2], k % 7 + 0.5, k % 5 + 0.25] for k in range(n_rows)]
    return [["well", "dye", "signal", "blank"], *rows]


def settings(width, n_rows):
    header = ["position", *(f"gain{k}" for k in range(1, width))]
    return [header, *([f"p{k}", *[k % 3] * (width - 1)] for k in range(n_rows))]


@pytest.mark.parametrize(
    ("n_rows", "second", "save"),
    [
        (12, settings(3, 30), as_csv),
        (12, settings(4, 30), as_csv),
        (12, settings(5, 30), as_csv),
        (20, settings(9, 30), as_csv),
        (250, settings(9, 5), as_csv),
        (12, readings(30), as_csv),
        (12, [["well", "curve"], ["w1", "linear"], ["w2", "cubic"]], as_csv),
        (20, settings(9, 30), as_workbook),
        (12, settings(3, 30), as_workbook),
    ],
    ids=range(9),
)
def test_only_the_first_of_two_tables_is_read(read, n_rows, second, save):
    first = readings(n_rows)
    records = [*first, [], ["Settings"], *second]
    table = read(records, save)
    assert list(table.names) == first[0]
    assert first_column(table) == names_of(first[1:])
    (note,) = table.notes
    assert f"from line {n_rows + 3} on" in note
    assert f"--header {n_rows + 4}" in note

    other = read(records, save, header=n_rows + 4)
    assert list(other.names) == second[0]
    assert first_column(other) == names_of(second[1:])


@pytest.mark.parametrize("name", ["sample", "reference"])
def test_a_second_table_of_spectra_does_not_join_the_first(read, name):
    table = read([WAVENUMBERS, *spectra(25), [], [name, *NANOMETRES], *spectra(9)])
    assert first_column(table) == names_of(spectra(25))


@pytest.mark.parametrize(
    "metadata",
    [
        [["setting", "value"], *([f"lamp {k}", k] for k in range(25))],
        [["filter", "low", "high"], *([f"f{k}", k, k + 9] for k in range(4))],
        [*settings(3, 5), [], *settings(3, 3)],
    ],
    ids=["pairs", "a small table", "two small tables"],
)
def test_metadata_above_a_table_are_not_the_first_table(read, metadata):
    table = read([*metadata, [], BANDS, *spectra(30)])
    assert first_column(table) == names_of(spectra(30))


@pytest.mark.parametrize(
    "row",
    [
        ["x", "a", "", ""],
        ["x", "c", "n.d.", "n.d."],
        ["x", "c", "<1", "<2"],
        ["x", "c", "lost"],
        ["x", "a", "lost", "spilt"],
    ],
)
def test_a_row_without_numbers_after_a_gap_is_no_header(read, row):
    assert read([*readings(12), [], row, *readings(5)[1:]]).n_rows == 18


def test_a_row_that_is_too_wide_is_refused_above_a_second_table(read):
    with pytest.raises(ValueError, match=r"line 14 of .* has 5 cells, not 4"):
        read([*readings(12), ["x", "a", 1, 2, 3], [], *settings(9, 5)])


# Samples in columns


def in_columns(axis_name, axis=NANOMETRES):
    return list(zip([axis_name, *axis], *spectra(6), strict=True))


@pytest.mark.parametrize(
    ("records", "save"),
    [
        (in_columns("Wavelength (nm)"), as_workbook),
        (in_columns("cm-1", WAVENUMBERS[1:]), as_csv),
        (in_columns(""), as_csv),
        ([*in_columns("nm"), ["fat", 3, 1, 4, 1, 5, 9]], as_csv),
    ],
    ids=["rising", "falling", "unnamed", "with a target"],
)
def test_samples_in_columns_are_noticed(read, records, save):
    table = read(records, save)
    (note,) = table.notes
    assert "transpose the file" in note
    assert table.n_rows == len(records) - 1


@pytest.mark.parametrize(
    "records",
    [
        in_columns("time (s)"),
        in_columns("x", range(24)),
        in_columns("x", range(1990, 2014)),
        [["nm", "a", "b"], *([400 + k, k * 7 % 11, k * 3 % 5] for k in range(30))],
    ],
    ids=["times", "a count", "years", "no curves"],
)
def test_other_tables_with_a_rising_column_get_no_note(read, records):
    assert read(records).notes == ()
