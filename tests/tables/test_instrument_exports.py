"""Instruments write second headers, second tables, and samples in columns."""

import csv
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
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
