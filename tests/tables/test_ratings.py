"""Labels as annotation tools wrap them, by every way in. All data is generated."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol

pytestmark = pytest.mark.usefixtures("gpuvol_cli")  # It moves to a scratch folder.

POOL = pd.DataFrame({"length": np.arange(12) / 4})
WAYS = ["frame", "pool.csv", "labels.csv", "labels.parquet", "labels.jsonl", "list", "series"]


def study_with(cells, way, **options):
    """A study whose first rows have been given these labels."""
    column = pd.Series(cells, dtype=object)
    rows = np.arange(len(cells))
    if way == "frame":
        return gpuvol.Study(POOL.assign(stars=column), "stars", **options)
    if way == "pool.csv":
        POOL.assign(stars=column.map(json.dumps)).to_csv(way, index=False)
        return gpuvol.Study(way, "stars", **options)

    study = gpuvol.Study(POOL, "stars", **options)
    if way in ("list", "series"):
        study.add_labels(rows, cells if way == "list" else column)
        return study
    labels = POOL.iloc[rows].assign(row=rows, stars=column)
    if way == "labels.csv":
        labels.to_csv(way, index=False)
    elif way == "labels.parquet":
        labels.to_parquet(way)
    else:
        labels.to_json(way, orient="records", lines=True)
    study.read_labels(way)
    return study


def labels_of(study):
    return study.labels.iloc[:, 0].dropna().to_dict()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "cells",
    [
        [[4], [], [2.125]],
        [[{"by": "17", "rating": 4}], [{"by": "17", "rating": None}], [{"rating": 2.125}]],
        [{"rating": 4}, None, {"rating": 2.125}],
        [{"choices": ["4"]}, {"choices": []}, {"choices": ["2.125"]}],
    ],
)
def test_a_cell_that_wraps_one_number_is_that_number(cells, way):
    assert labels_of(study_with(cells, way)) == {0: 4, 2: 2.125}


@pytest.mark.parametrize("way", WAYS)
def test_several_ratings_give_their_mean(way):
    with pytest.warns(UserWarning, match="mean of several ratings in 2 cells"):
        study = study_with([[4, 5], [3], [1, 1, 2]], way)
    assert_allclose(list(labels_of(study).values()), [4.5, 3, 4 / 3])


@pytest.mark.parametrize("way", WAYS)
def test_numbers_under_several_keys_are_refused(way):
    with pytest.raises(ValueError, match=r"several keys .*rating.*seconds.*; keep only"):
        study_with([[{"rating": 4, "seconds": 31}], [{"rating": 2, "seconds": 9}]], way)


@pytest.mark.parametrize("way", ["frame", "labels.parquet"])
def test_a_struct_with_several_numbers_is_refused(way):
    with pytest.raises(ValueError, match=r"stars\.rating.*stars\.seconds.*name the one"):
        study_with([{"rating": 4, "seconds": 31}], way)


def test_a_rating_keeps_its_value_beside_decimal_commas():
    study = study_with(["3,5", "[2.125]", "1,25"], "labels.csv")
    assert labels_of(study) == {0: 3.5, 1: 2.125, 2: 1.25}


def test_ratings_as_numpy_writes_them():
    with pytest.warns(UserWarning, match="mean of several"):
        assert labels_of(study_with(["[4. 5.]", "[1 2]"], "labels.csv")) == {0: 4.5, 1: 1.5}


@pytest.mark.parametrize("cells", [[[4], [], [2]], [{"rating": 4}, None, {"rating": 2}]])
def test_rated_rows_are_not_chosen_again(cells):
    study = study_with(cells, "frame")
    assert_array_equal(np.sort(study.select(10)), [1, *range(3, 12)])


@pytest.mark.parametrize("pool", ["pool.json", "parts"])
def test_a_struct_is_the_target_in_a_json_list_and_in_a_folder(tmp_path, pool):
    frame = pd.DataFrame({"x": np.arange(12.0) ** 2, "stars": [{"rating": 4}, None, None] * 4})
    frame.to_json(tmp_path / "pool.json", orient="records")
    (tmp_path / "parts").mkdir()
    frame.to_parquet(tmp_path / "parts" / "0.parquet")
    assert_array_equal(gpuvol.Study(tmp_path / pool, "stars").labelled_rows, [0, 3, 6, 9])
