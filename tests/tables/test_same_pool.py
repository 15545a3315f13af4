"""A label file is matched to its pool by text and by numbers, whatever a spreadsheet did to it."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpuvol

LIGANDS = [f"lig{letter}" for letter in "ABCDEFGH"]
ROWS = np.arange(0, 96, 5)


def factorial(ligands=LIGANDS, temperatures=(20, 40, 60, 80)):
    """Return a pool in which no cell, and no two, tell the rows apart."""
    rows = itertools.product(ligands, ["KOH", "NaH", "TEA"], temperatures)
    return pd.DataFrame(rows, columns=["ligand", "base", "temp"])


def samples():
    """Return a pool in which either number tells the rows apart."""
    rng = np.random.default_rng(0)
    pool = pd.DataFrame(rng.normal(size=(96, 2)).round(4), columns=["a", "b"])
    pool["name"] = [f"Sample {row}" for row in range(96)]
    pool["solvent"] = rng.choice(["Water", "Toluene"], 96)
    pool["vessel"] = rng.choice(["Glass", "Steel"], 96)
    return pool


@pytest.fixture
def read(tmp_path):
    """Return a function that labels some rows, reads them into a study, and gives the warnings."""

    def read_into(pool, returned):
        path = tmp_path / "labels.csv"
        returned.assign(y=1.5).to_csv(path, index_label="row")
        study = gpuvol.Study(pool, "y")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            study.read_labels(path)
        assert_array_equal(study.labelled_rows, returned.index)
        return " ".join(str(warning.message) for warning in caught)

    return read_into


@pytest.mark.parametrize(
    ("other", "example"),
    [
        (factorial(LIGANDS[::-1]), "row 0 has ligand = 'ligA' there but 'ligH'"),
        (factorial(["ligB", "ligA", *LIGANDS[2:]]), "row 0 has ligand = 'ligA' there but 'ligB'"),
        (factorial([f"new{name}" for name in LIGANDS]).replace("lig", "", regex=True), "'newA'"),
        (factorial(temperatures=(40, 20, 60, 80)), "row 0 has temp = '20' there but '40'"),
    ],
    ids=["reversed", "two swapped", "other ligands", "two numbers swapped"],
)
def test_a_factorial_pool_that_was_built_anew_is_refused(read, other, example):
    with pytest.raises(ValueError, match="belongs to a different pool") as caught:
        read(other, factorial().loc[ROWS])
    assert example in str(caught.value)
    assert "changed on purpose, delete it from the label file" in str(caught.value)


def test_text_in_any_script_is_compared(read):
    words = ["".join(letters) for letters in itertools.permutations("отзыв")]
    pool = pd.DataFrame({"text": words})
    assert read(pool, pool.loc[ROWS]) == ""
    with pytest.raises(ValueError, match="different pool"):
        read(pool[::-1].reset_index(drop=True), pool.loc[ROWS])


@pytest.mark.parametrize(
    ("sent", "returned"),
    [
        ("1-2", "02-Jan"),
        ("1-2", "45293"),
        ("SEPT2", "2-Sep"),
        ("MARCH1", "01. Mär"),
        ("true", "WAHR"),
        ("true", "1"),
        ("1E5", "1.00E+05"),
        ("$5", "$5.00"),
        ("0012", "12"),
        ("007", "7"),
        ("12345678901234567890", "1.23457E+19"),
        ("12345678901234567890", "12345678901234500000"),
        ("Café crème", "CafÃ© crÃ¨me"),
        ("Café crème", "Caf? cr?me"),
        ("отзыв", "Ð¾Ñ‚Ð·Ñ‹Ð²"),
        ("-OH", "'-OH"),
        ("=O", "#NAME?"),
        pytest.param("word " * 100, "word " * 51, id="cut"),
    ],
)
def test_what_a_spreadsheet_does_to_text_is_forgiven(read, sent, returned):
    pool = factorial([sent, "7", *LIGANDS[2:]])
    assert read(pool, pool[:12].assign(ligand=returned)) == ""


def test_codes_that_lost_their_zeros_are_still_compared(read):
    pool = factorial([f"00{digit}" for digit in range(8)])
    with pytest.raises(ValueError, match="ligand = '5' there but '000'"):
        read(pool, pool[:12].assign(ligand="5"))


def test_a_file_with_only_garbled_text_is_said_to_be_unchecked(read):
    pool = pd.DataFrame({"text": ["да", "нет"] * 5})
    assert "too few of the pool's cells" in read(pool, pool[:4].assign(text=["??", "???"] * 2))


@pytest.mark.parametrize(
    ("pool", "column", "cell"),
    [
        (samples(), "a", None),
        (samples()[["a", "solvent", "vessel"]], "a", 99.0),
        (samples()[["a", "solvent"]], "solvent", "Water"),
        (factorial(), "ligand", None),
        (factorial()[["ligand", "temp"]], "ligand", "spilled"),
    ],
    ids=["number cleared", "number changed", "text corrected", "text cleared", "remark"],
)
def test_one_edited_cell_is_noted(read, pool, column, cell):
    returned = pool.loc[ROWS].copy()
    row = returned.index[returned[column] != cell][0]
    returned.loc[row, column] = cell
    assert f"edited cells, and the pool's are used: row {row} has {column}" in read(pool, returned)


@pytest.mark.parametrize(
    ("pool", "column", "cell"),
    [
        (samples(), "solvent", "ran out"),
        (factorial().assign(status="to do"), "status", "finished"),
        (factorial(), "ligand", "ligA, from the old bottle"),
        (factorial().assign(remark=[None] * 95 + ["cloudy"]), "remark", "cloudy"),
    ],
    ids=["numbers identify", "other cells identify", "added to", "where the pool is blank"],
)
def test_remarks_on_every_row_are_noted(read, pool, column, cell):
    assert "has edited cells" in read(pool, pool[:12].assign(**{column: cell}))


def test_agreeing_text_does_not_excuse_two_wrong_numbers(read):
    returned = samples().loc[ROWS]
    returned.loc[5, ["a", "b"]] = [7, 8]
    with pytest.raises(ValueError, match="different pool: row 5 has a = '7"):
        read(samples(), returned)


def test_a_number_and_a_text_can_make_half_a_row(read):
    pool = samples().drop(columns="vessel")
    returned = pool.loc[ROWS]
    returned.loc[5, ["a", "name"]] = [7, "Sample 6"]
    with pytest.raises(ValueError, match="different pool: row 5"):
        read(pool, returned)
