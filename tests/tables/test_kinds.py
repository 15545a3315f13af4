"""Each rule about what a column holds, with the values that it must give."""

import json
import pickle
import re
from datetime import date, time, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol


def read(cells, name="x", **options):
    """The design of one column, and its numbers before they were standardized."""
    design = gpuvol.design_matrix(pd.DataFrame({name: cells}), **options)
    restated = design.original_units(np.eye(len(design.names)))
    return design, (design.X @ np.linalg.inv(restated))[:, 1:].squeeze()


def days(*texts):
    return [(date.fromisoformat(text) - date(1970, 1, 1)).days for text in texts]


def notes(design):
    return " | ".join(design.notes)


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        (["8:00", "08:15", "23:59:24"], [8, 8.25, 23.99]),
        (["12:30 AM", "12:00 pm", "3 p.m."], [0.5, 12, 15]),
        (["125:30:00", "-0:45:00", "0:00:36.0"], [125.5, -0.75, 0.01]),
        (["45:00", "59:24", "1:03:00"], [0.75, 0.99, 1.05]),
        (["1h 30m", "45 min", "2 days", "1h15"], [1.5, 0.75, 48, 1.25]),
        (["0 days 03:00:00", "-1 days +23:00:00", "1 day, 2:00:00"], [3, -1, 26]),
        (["PT1H30M", "P1DT2H", "PT36S"], [1.5, 26, 0.01]),
        ([time(6), time(18, 30)], [6, 18.5]),
        ([timedelta(hours=2), timedelta(days=2)], [2, 48]),
    ],
)
def test_times(cells, hours):
    assert_allclose(24 * read(cells)[1], hours)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["Jan 2020", "February 2020", "2021-Mar"], ["2020-01-01", "2020-02-01", "2021-03-01"]),
        (["01/2020", "2020M11", "2020/12"], ["2020-01-01", "2020-11-01", "2020-12-01"]),
        (["Dec-99", "Jan-00"], ["1999-12-01", "2000-01-01"]),
        (
            ["2020Q1", "Q3 2020", "4Q21", "2022-H2"],
            ["2020-01-01", "2020-07-01", "2021-10-01", "2022-07-01"],
        ),
        (
            ["2020-W02", "FY2021", "2020-01-13/2020-01-19"],
            ["2020-01-06", "2021-01-01", "2020-01-13"],
        ),
        (["2011-12", "2012-13"], ["2011-01-01", "2012-01-01"]),
        (pd.period_range("2020Q4", periods=2, freq="Q"), ["2020-10-01", "2021-01-01"]),
        (["1/15/50", "1/15/70", "1/15/89"], ["1950-01-15", "1970-01-15", "1989-01-15"]),
        (["15-Jan-98", "15-Jan-03"], ["1998-01-15", "2003-01-15"]),
        (["1/15/27", "1/15/35"], ["2027-01-15", "2035-01-15"]),
    ],
)
def test_periods_and_two_digit_years(cells, expected):
    assert_allclose(read(cells)[1], days(*expected))


def test_the_century_is_noted_and_kept_for_other_tables():
    design = pickle.loads(pickle.dumps(read(["1/15/30", "1/15/45", "1/15/75"])[0]))
    assert "read as 1930 to 1975" in notes(design)
    assert_allclose(design.transform(pd.DataFrame({"x": ["1/15/30"]})), design.X[:1])


@pytest.mark.parametrize(
    "cells",
    [
        ["9999-12-31", "2024-01-01", "2024-01-03"],
        ["12/31/9999", "1/1/2024", "1/3/2024"],
        ["0001-01-01", "2024-01-01", "2024-01-03"],
        [date(9999, 12, 31), date(2024, 1, 1), date(2024, 1, 3)],
    ],
)
def test_a_date_that_means_none_is_a_blank(cells):
    design, values = read(cells)
    assert_allclose(values, days("2024-01-02", "2024-01-01", "2024-01-03"))
    assert "taken for no date" in notes(design)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1.5M", "$900K", "$2bn"], [1.5e6, 9e5, 2e9]),
        (["$500", "$1,200.5", "$1.5M"], [500, 1200.5, 1.5e6]),
        (["1,5 Mio. €", "2,25 Mio. €"], [1.5e6, 2.25e6]),
        (["USD 12", "USD 3.5k"], [12, 3500]),
        (["12 kg", "13.5kg", "500 g", "2 lbs"], [12, 13.5, 0.5, 0.90718474]),
        (["1 year", "2 years", "10 Years"], [1, 2, 10]),
        (["-3.5 °C", "20 °C"], [-3.5, 20]),
        (["300K", "310K"], [300, 310]),
        (["1,250.5 sq ft", "900 sq ft"], [1250.5, 900]),
    ],
)
def test_quantities(cells, expected):
    assert_allclose(read(cells)[1], expected)


@pytest.mark.parametrize(
    ("cells", "remark"),
    [
        (["2 MPa", "3 MPa", "5 mPa"], "mixes mPa and MPa"),
        (["2mWh", "3 mWh", "5 MWh."], "mixes mWh and MWh"),
        (["2 MeV", "3 meV", "5 MeV"], "mixes meV and MeV"),
        (["2 MPa", "3 mpa", "5 MPa"], None),
        (["2 miles", "3 Miles", "5 MILES"], None),
    ],
)
def test_milli_beside_mega_is_not_merged_in_silence(cells, remark):
    design, values = read(cells)
    assert_allclose(values, [2, 3, 5])
    assert re.findall(r"mixes \w+ and \w+", " ".join(design.notes)) == ([remark] if remark else [])


def test_a_unit_is_kept_for_other_tables():
    design = read(["1 kg", "3 kg"])[0]
    assert_allclose(design.transform(pd.DataFrame({"x": ["3000 g"]})), design.X[1:])
    with pytest.raises(ValueError, match="quantities in kg"):
        design.transform(pd.DataFrame({"x": ["3 km"]}))


@pytest.mark.parametrize(
    "cells", [["1 bed", "2 bed", "studio"], ["1st", "2nd", "3rd"], ["A1", "A2", "B1"]]
)
def test_what_only_looks_like_a_quantity_is_a_category(cells):
    assert read(cells * 2)[0].names[1:] == [f"x={cell}" for cell in cells[1:]]


@pytest.mark.parametrize(
    "cells",
    [["12-34-56", "40-47-84"], ["45/67/8901", "77/88/1234"], ["20-11-45", "20-45-77", "60-83-71"]],
)
def test_what_only_looks_like_a_date_is_text(cells):
    design = read(cells * 2)[0]
    assert design.names[1:] == [f"x={cell}" for cell in cells[1:]]
    assert "is no date" in notes(design)


def test_an_impossible_date_among_real_ones_is_named():
    with pytest.raises(ValueError, match="has '31/02/2024'"):
        read(["30/01/2024", "31/01/2024", "31/02/2024"])


def test_codes():
    zips = ["02139", "10001", "94103"] * 2
    assert read(zips)[0].names[1:] == ["x=10001", "x=94103"]
    assert_allclose(read(zips, numeric="x")[1], [2139, 10001, 94103] * 2)
    assert_allclose(read(["0", "5", "120"])[1], [0, 5, 120], atol=1e-9)
    design, values = read([1, 2, 4] * 2, "shop_id")
    assert_allclose(values, [1, 2, 4] * 2)
    assert "categorical=" in notes(design)


@pytest.mark.parametrize(
    ("name", "kept"), [("day", True), ("dose", True), ("Obs", False), ("id", False)]
)
def test_a_count_is_an_index_only_by_its_name(name, kept):
    assert (name in gpuvol.design_matrix(pd.DataFrame({name: range(1, 21)})).names) == kept


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["EU", "EU", "NA", "APAC"], ["APAC", "NA"]),
        (["Europe", "Europe", "NA", ""], ["(blank)", "NA"]),
        (["K", "K", "Na", "Cl"], ["Cl", "Na"]),
        (["red", "red", "NA", "?", "red"], ["(blank)"]),
    ],
)
def test_na(cells, levels):
    design = read(cells)[0]
    assert design.names[1:] == [f"x={level}" for level in levels]
    assert_array_equal(design.transform(pd.DataFrame({"x": cells})), design.X)
    assert design.X[2, 1:].tolist() == [
        level in ("NA", "Na") or len(levels) == 1 for level in levels
    ]


def test_case():
    cells = ["c1ccccc1", "C1CCCCC1", "CCO", "CCO", "CCO"]
    assert "c1ccccc1 = C1CCCCC1" in notes(read(cells)[0])
    design = pickle.loads(pickle.dumps(read(cells, keep_case="x")[0]))
    assert design.names[1:] == ["x=C1CCCCC1", "x=c1ccccc1"]
    assert design.transform(pd.DataFrame({"x": cells[:2]}))[:, 1:].tolist() == [[0, 1], [1, 0]]


def test_percent_signs_on_only_some_cells():
    assert_allclose(read(["0.18", "20%", "0.22"])[1], [0.18, 0.2, 0.22])
    with pytest.raises(ValueError, match=r"row 1 .* has '20%'"):
        read(["18", "20%", "22"])


def test_bit_strings_are_vectors_and_other_long_digits_are_codes():
    bits = np.random.default_rng(0).integers(2, size=(40, 400))
    assert_allclose(read(["".join(map(str, row)) for row in bits])[1], bits, atol=1e-9)
    assert "left out" in notes(
        gpuvol.design_matrix(pd.DataFrame({"x": [f"{k}" + "7" * 400 for k in range(1, 30)]}))
    )


VECTORS = np.random.default_rng(0).normal(size=(30, 5)).astype(np.float32)
FIXED = pa.FixedSizeListArray.from_arrays(VECTORS.ravel(), 5)
HOLDERS = {
    "pandas arrays": lambda: pd.DataFrame({"e": list(VECTORS)}),
    "pandas lists": lambda: pd.DataFrame({"e": VECTORS.tolist()}),
    "json": lambda: pd.DataFrame({"e": [json.dumps(row) for row in VECTORS.tolist()]}),
    "numpy's text": lambda: pd.DataFrame({"e": [str(row) for row in VECTORS]}),
    "polars array": lambda: pl.DataFrame({"e": VECTORS}),
    "polars list": lambda: pl.DataFrame({"e": VECTORS.tolist()}).lazy(),
    "arrow chunks": lambda: pa.table({"e": pa.chunked_array([FIXED[:7], FIXED[7:]])}),
    "arrow tensor": lambda: pa.table({"e": pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS)}),
    "structured": lambda: np.rec.fromarrays([VECTORS], dtype=[("e", "f4", 5)]),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_vectors(holder):
    design = pickle.loads(pickle.dumps(gpuvol.design_matrix(HOLDERS[holder]())))
    assert design.names[1:] == [f"e[{k}]" for k in range(5)]
    assert_allclose(design.X[:, 1:], (VECTORS - VECTORS.mean(0)) / VECTORS.std(0), atol=1e-5)
    assert_allclose(design.transform(HOLDERS["json"]()), design.X, atol=1e-5)


def test_blank_vectors_get_the_mean():
    design, values = read([[1.0, 5, 2], None, [3.0, 5, None], [], [5.0, 5, 4]])
    assert design.names[1:] == ["x[0]", "x[2]"]
    assert_allclose(values, [[1, 2], [3, 3], [3, 3], [3, 3], [5, 4]])
    assert "3 blank cells" in notes(design)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ("[1, 2]", "row 9"),
        ("[1, 2, x]", "row 9"),
        ("[1 2 ...]", "shortened"),
        ("[1, 2, inf]", "infinity"),
    ],
)
def test_a_bad_vector_is_named(odd, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read([f"[{k}, 2, 3]" for k in range(9)] + [odd])


def test_ragged_lists_are_left_out():
    ragged = pd.DataFrame({"tokens": [[7] * k for k in range(1, 9)]})
    assert "lists of different lengths" in notes(gpuvol.design_matrix(ragged))
    with pytest.raises(ValueError, match="different lengths"):
        gpuvol.design_matrix(ragged, columns="tokens")


def containers():
    import dask.dataframe

    return {
        "arrow": pa.Table.from_pandas,
        "batch": pa.RecordBatch.from_pandas,
        "dask": lambda frame: dask.dataframe.from_pandas(frame, npartitions=3),
        "structured": lambda frame: frame.to_records(index=False, column_dtypes={"town": "U9"}),
    }


@pytest.mark.parametrize("container", ["arrow", "batch", "dask", "structured"])
def test_containers_keep_their_names(frame, container):
    expected = gpuvol.design_matrix(frame, target="price")
    design = gpuvol.design_matrix(containers()[container](frame), target="price")
    assert design.names == expected.names
    assert_allclose(design.X, expected.X)


@pytest.mark.parametrize("container", ["arrow", "structured"])
def test_the_estimator_takes_them_too(frame, container):
    features = containers()[container](frame.drop(columns="price"))
    model = gpuvol.VolumeRegressor(20).fit(features, frame.price)
    assert_allclose(model.predict(features), frame.price)


def test_the_estimator_warns_of_a_column_left_out(frame):
    with pytest.warns(UserWarning, match="id: left out"):
        gpuvol.VolumeRegressor(20).fit(frame[["area"]].assign(id=range(120)), frame.price)
