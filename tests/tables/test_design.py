import numpy as np
import pandas as pd
import polars as pl
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpuvol

NAMES = ["(intercept)", "area", "slope", "town=Rye Bay", "town=Sète", "sold"]
TRUTH = [7, 2, -30, 0, 500, 0.25]


@pytest.mark.parametrize("convert", [lambda f: f.set_axis([3] * len(f)), pl.from_pandas])
def test_round_trip_in_original_units(frame, convert):
    design = gpuvol.design_matrix(convert(frame), target="price")
    assert design.names == NAMES
    assert_allclose([design.X[:, 1].mean(), design.X[:, 1].std()], [0, 1], atol=1e-12)
    rows = gpuvol.volume_sample(design.X, 9, rng=0)
    coef = gpuvol.fit_subset(design.X, rows, frame.price.iloc[rows])
    assert_allclose(design.original_units(coef), TRUTH, atol=1e-6)
    assert_allclose(design.transform(convert(frame[:5][frame.columns[::-1]])), design.X[:5])


def test_the_intercept_is_not_penalized(frame):
    design = gpuvol.design_matrix(frame, target="price")
    coef = gpuvol.fit_subset(design.X, range(20), frame.price[:20], lam=design.penalties(1e12))
    assert_allclose(design.X @ coef, frame.price[:20].mean())


def test_ids_free_text_and_constants_are_left_out_with_a_note(frame):
    extra = {
        "No.": np.arange(120)[::-1],
        "customer_id": np.arange(120) * 7 + 1000,
        "remark": [f"seen on visit {k}" for k in range(120)],
        "one": 1,
        "nothing": None,
    }
    design = gpuvol.design_matrix(frame.assign(**extra, year=np.arange(1900, 2020)), target="price")
    assert design.names == [*NAMES, "year"]
    assert [note.split(":")[0] for note in design.notes if "left out" in note] == list(extra)
    assert gpuvol.design_matrix(frame.assign(**extra), columns="No.").names[1:] == ["No."]


def test_blanks(frame):
    frame.loc[[3, 50], "area"], frame.loc[7, "town"] = np.nan, None
    filled = gpuvol.design_matrix(frame)
    assert "area: 2 blank cells, filled with the mean" in " ".join(filled.notes)
    assert_array_equal(filled.X[[3, 50], 1], 0)
    assert np.flatnonzero(filled.X[:, filled.names.index("town=(blank)")]).tolist() == [7]
    dropped = gpuvol.design_matrix(frame, missing="drop")
    assert_array_equal(dropped.rows, np.delete(np.arange(120), [3, 7, 50]))
    assert_allclose(dropped.X, gpuvol.design_matrix(frame.dropna()).X)
    with pytest.raises(ValueError, match="2 blank cells"):
        gpuvol.design_matrix(frame, missing="error")


def test_a_stray_cell_never_makes_numbers_categories():
    frame = pd.DataFrame({"rooms": [1, 2, 2, "two", 1, 1]})
    with pytest.raises(ValueError, match="'two'"):
        gpuvol.design_matrix(frame)
    assert gpuvol.design_matrix(frame, categorical="rooms").names[1:] == ["rooms=2", "rooms=two"]


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
@parametrize_with_checks([gpuvol.VolumeRegressor(), gpuvol.VolumeRegressor(40, lam=0.1)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_the_estimator_asks_once_and_only_for_its_budget(frame):
    asked = []

    def label(rows):
        asked.append(rows)
        return frame.price.iloc[rows]

    features = frame.drop(columns="price")
    model = gpuvol.VolumeRegressor(10, random_state=0).fit(features, label)
    assert_array_equal(asked, [model.rows_])
    assert (len(model.rows_), model.feature_names_) == (10, NAMES[1:])
    assert_allclose([model.intercept_, *model.coef_], TRUTH, atol=1e-6)
    hidden = frame.price.where(frame.index.isin(model.rows_))
    assert_allclose(clone(model).fit(features, hidden).predict(features), frame.price)


def test_the_estimator_in_a_pipeline_with_fewer_labels_than_columns():
    X = np.random.default_rng(0).normal(size=(300, 3)) @ np.random.default_rng(1).random((3, 30))
    X += 1e-3 * np.random.default_rng(2).normal(size=X.shape)
    pipeline = make_pipeline(StandardScaler(), gpuvol.VolumeRegressor(12, random_state=0))
    assert pipeline.fit(X, lambda rows: X[rows, 0]).score(X, X[:, 0]) > 0.99
    assert pipeline[-1].lam_ > 0


@pytest.mark.parametrize("texts", [["0", "1", "2"], ["0.25", "-1.5", "3"], ["0", "NA", "2", ""]])
def test_columns_of_plain_numbers_compile_no_patterns(monkeypatch, texts):
    """A pattern takes longer to compile than a short column to read, so wide tables crawl."""
    patterns = []
    for function in ("match_substring_regex", "replace_substring_regex", "extract_regex"):
        monkeypatch.setattr(pc, function, lambda _, pattern, *rest: patterns.append(pattern))
    frame = pd.DataFrame(dict.fromkeys("abc", texts))
    design = gpuvol.design_matrix(frame)
    numbers = pd.to_numeric(frame.a, errors="coerce")
    assert_allclose(design.X[:, 3], ((numbers - numbers.mean()) / numbers.std(ddof=0)).fillna(0))
    assert patterns == []
