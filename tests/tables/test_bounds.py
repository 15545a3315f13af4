"""Cells beyond a limit, such as <0.4 or ND, in a target and in a feature. All data is generated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from tests.tables.test_kinds import notes, read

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


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["<0.40", "0.5", "7", "> 100", "8", "9"], [0.4, 0.5, 7, 100, 8, 9]),
        (["<0.40"] * 8 + ["0.5", "0.7"], [0.4] * 8 + [0.5, 0.7]),
        (["<0,5", "<0,5", "<0,5", "2", "3"], [0.5, 0.5, 0.5, 2, 3]),
        (["<0,5 g", "<0,5 g", "2 g", "≥1 kg"], [0.5, 0.5, 2, 1000]),
        (["ND (<1%)", "<1%", "5%"], [0.01, 0.01, 0.05]),
    ],
)
def test_a_bound_in_a_feature_is_its_limit(cells, expected):
    design, values = read(cells)
    assert_allclose(values, expected)
    assert f"like {cells[0]!r} read as the limit" in notes(design)


def test_a_bound_in_new_rows_is_its_limit():
    study = gpuvol.Study(POOL, "y")
    study.add_labels(np.arange(30), 2 * POOL.depth + np.tile([0.1, -0.1], 15))
    model = study.fit()
    with pytest.warns(UserWarning, match="1 cell like '<0.5'"):
        predictions = model.predict(pd.DataFrame({"depth": ["<0.5", "0.5"]}))
    assert predictions[0] == predictions[1]


@pytest.mark.parametrize(
    "levels",
    [
        ["<18", "18-25", ">65"],
        ["<=50K", ">50K"],
        ["0", ">0"],
        ["<1", "1", "2-5", ">5"],
        ["ND", "SD", "MN"],
        ["ND", "ND", "ND", "1", "2"],
        ["under", "over"],
    ],
)
def test_bands_and_words_stay_categories(levels):
    assert len(read(levels * 3)[0].names) == len(set(levels))


def test_a_category_of_bounds_stays_one_for_new_rows():
    design = read(["<1", "<1", "2", "3"], categorical="x")[0]
    assert design.transform(pd.DataFrame({"x": ["<1", "3"]})).tolist() == [[1, 0, 0], [1, 0, 1]]


@pytest.mark.parametrize("n_words", [1, 40])
@pytest.mark.parametrize("word", ["ND", "<LOD"])
def test_a_bound_with_no_limit_in_a_feature_is_refused(word, n_words):
    with pytest.raises(ValueError, match=f"has '{word}'.*write that limit"):
        read([str(k / 4) for k in range(1, 20)] + [word] * n_words)


def test_a_stray_among_mostly_bounds_is_named():
    with pytest.raises(ValueError, match="has 'lost'"):
        read(["<0.1"] * 40 + [str(k / 4) for k in range(1, 20)] + ["lost"])
