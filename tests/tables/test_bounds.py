"""Cells beyond a limit, such as <0.4 or ND, in a target and in a feature. All data is generated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpuvol

pytestmark = pytest.mark.usefixtures("gpuvol_cli")  # It moves to a scratch folder.

POOL = pd.DataFrame({"depth": np.arange(30) / 4})
WORDS = ["ND", "n.d.", "BDL", "BLQ", "Not detected", "below LOD", "OVER", "OVRFLW", "TNTC"]


def stored_labels(study):
    study.write_labels("stored.csv", rows=np.arange(14), force=True)
    return pd.read_csv("stored.csv", dtype=str).y.tolist()


@pytest.mark.parametrize("way", ["pool", "file", "add_labels"])
def test_a_word_for_out_of_range_is_a_measurement(way):
    cells = [*WORDS, "ND (<0.5)", "1.5", "2.5", "2.0", "3.5", "NA"]
    rows = np.arange(len(cells))
    study = gpuvol.Study(POOL.assign(y=pd.Series(cells)) if way == "pool" else POOL, "y")
    if way == "file":
        POOL.iloc[rows].assign(y=cells).to_csv("labels.csv", index_label="row")
        study.read_labels("labels.csv")
    if way == "add_labels":
        study.add_labels(rows, cells)

    expected = [*WORDS, "<0.5", "1.5", "2.5", "2.0", "3.5"]
    assert stored_labels(study) == expected
    assert study.select(15).min() >= 14
    resumed = gpuvol.Study(POOL, "y")
    resumed.read_labels("stored.csv")
    assert stored_labels(resumed) == expected
    with pytest.warns(UserWarning, match="10 rows gave only a bound"):
        resumed.fit()


def test_a_word_that_the_user_calls_blank_is_no_bound():
    study = gpuvol.Study(POOL.assign(y=pd.Series(["ND", "1.5"])), "y", na="ND")
    assert_array_equal(study.labelled_rows, [1])


def test_a_comment_that_looks_like_a_bound_makes_no_target():
    POOL[:3].assign(y=[1, 2, 3], remark=["over", "cloudy", "late"]).to_csv(
        "labels.csv", index_label="row"
    )
    study = gpuvol.Study(POOL)
    study.read_labels("labels.csv")
    assert_array_equal(study.labelled_rows, [0, 1, 2])
