"""Every public function takes every container, and gives the same result. All data is generated."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.runtime import memory

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 3)) * (RNG.random((150, 3)) < 0.8)
Y = X @ [1, 10, 100] + RNG.normal(size=150)
ROWS = np.arange(0, 150, 7)


def named(X):
    return pd.DataFrame(X, columns=list("abcdef")[: X.shape[1]])


TABLES = {
    "pandas": named,
    "Polars": lambda X: pl.from_pandas(named(X)),
    "Arrow": lambda X: pa.Table.from_pandas(named(X)),
    "records": lambda X: np.asarray(named(X).to_records(index=False)),
    "Dask frame": lambda X: dd.from_pandas(named(X), npartitions=2),
}
CONTAINERS = TABLES | {
    "NumPy": np.asarray,
    "masked": lambda X: np.ma.array(np.nan_to_num(X, nan=-999), mask=np.isnan(X)),
    "sparse": scipy.sparse.csr_array,
    "Dask array": lambda X: da.from_array(X, chunks=(70, 2)),
}


@pytest.fixture(params=[*CONTAINERS, "memory map", "stand_in"])
def wrap(request, tmp_path):
    def mapped(X):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", X)
        return np.load(path, mmap_mode="r")

    if request.param == "stand_in":
        return request.getfixturevalue("stand_in").asarray
    return CONTAINERS.get(request.param, mapped)


def host(result):
    return result.get() if hasattr(result, "get") else np.asarray(result)


def fitted(X, y=Y, **options):
    return gpuvol.VolumeRegressor(0, **options).fit(X, y, labelled=ROWS)


def estimates(X):
    model = fitted(X)
    return np.hstack([model.coef_, model.rmse_, *map(host, model.predict(X, return_std=True))])


def study_estimates(X):
    study = gpuvol.Study(X, "y")
    study.add_labels(ROWS, Y[ROWS])
    model = study.fit()
    return np.hstack([model.pool_mean_, *map(host, model.predict_interval(X))])


FUNCTIONS = {
    "leverage_scores": lambda X: gpuvol.leverage_scores(X, lam=1),
    "lam_for_dimension": lambda X: gpuvol.lam_for_dimension(X, 2),
    "fit_subset": lambda X: gpuvol.fit_subset(X, ROWS, Y[ROWS], lam=1),
    "subset_pinv": lambda X: gpuvol.subset_pinv(X, ROWS),
    "volume_sample": lambda X: gpuvol.volume_sample(X, 5, lam=1, method="fastregvol", rng=0),
    "VolumeSampler": lambda X: gpuvol.VolumeSampler(X).inclusion_probabilities(5),
    "refined_sample": lambda X: gpuvol.refined_sample(X, 6, keep=[3], exclude=[1, 9], rng=0),
    "design_scores": lambda X: np.array(gpuvol.design_scores(X, [0, 4, 4, 7, 9, 11], lam=0.5)),
    "design_matrix": lambda X: gpuvol.design_matrix(X).X,
    "VolumeRegressor": estimates,
    "Study": study_estimates,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_same_result_from_every_container(wrap, name):
    assert_allclose(host(FUNCTIONS[name](wrap(X))), FUNCTIONS[name](X), atol=1e-9)


@pytest.mark.parametrize("name", ["leverage_sample", "leveraged_volume_sample"])
def test_the_same_weights_from_every_container(wrap, name):
    """A pool that is read in passes has other random numbers, so the rows themselves may differ."""
    rows, weights = map(host, getattr(gpuvol, name)(wrap(X), 6, rng=0))
    assert_allclose(weights, 3 / (6 * gpuvol.leverage_scores(X)[rows]))


def test_no_public_name_is_left_out():
    with_weights = {"leverage_sample", "leveraged_volume_sample"}
    without_pool = {"Design", "load_model"}
    assert {*FUNCTIONS, *with_weights, *without_pool} == set(gpuvol.__all__)


@pytest.mark.parametrize("then", TABLES)
@pytest.mark.parametrize("first", TABLES)
def test_names_are_kept_and_another_order_is_refused(first, then):
    model = pickle.loads(pickle.dumps(fitted(TABLES[first](X))))
    assert model.feature_names_ == list(model.feature_names_in_) == list("abc")
    assert_allclose(model.predict(TABLES[then](X)), fitted(X).predict(X))
    with pytest.raises(ValueError, match=r"same order|pass X\["):
        model.predict(TABLES["Dask frame" if then == "Dask frame" else "pandas"](X)[list("cba")])
    assert not hasattr(model.fit(da.from_array(X), Y, labelled=ROWS), "feature_names_in_")


def test_columns_named_by_numbers_are_matched_or_refused():
    model, turned = fitted(pd.DataFrame(X)), pd.DataFrame(X)[[2, 1, 0]]
    assert_allclose(model.predict(turned), fitted(X).predict(X))
    with pytest.raises(ValueError, match="has the columns"):
        model.predict(dd.from_pandas(turned, npartitions=1))


def test_a_blank_is_filled_and_warned_of_or_refused_or_excluded(wrap):
    holes = X.copy()
    holes[7, 2] = np.nan
    filled = np.where(np.isnan(holes), np.nanmean(holes[:, 2]), holes)
    model = fitted(wrap(holes), lam=0)
    with pytest.warns(UserWarning, match=r"c3?: 1 blank cell, filled with the mean"):
        assert_allclose(host(model.predict(wrap(holes))), fitted(filled, lam=0).predict(filled))
    with pytest.raises(ValueError, match="NaN at row 7, column 2"):
        gpuvol.volume_sample(wrap(holes), 4)
    holes[7, 0] = 1e9
    rows = host(gpuvol.refined_sample(wrap(holes), 6, keep=[20], exclude=[7], rng=0))
    expected = gpuvol.refined_sample(np.delete(X, 7, axis=0), 6, keep=[19], rng=0)
    assert_array_equal(rows, expected + (expected >= 7))


@pytest.mark.filterwarnings("ignore:d. left out")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_column_that_only_rounding_varies_is_constant(wrap, dtype):
    total = np.random.default_rng(1).dirichlet([2] * 5, 150).astype(dtype).sum(axis=1)
    faint = 1 + 100 * np.finfo(dtype).eps * (np.arange(150) % 2)
    assert np.ptp(total) > 0
    notes = fitted(wrap(np.column_stack([X, total, faint]).astype(dtype))).notes_
    assert [note.split(":")[0] for note in notes if "constant" in note] in (["c4"], ["d"])


@pytest.mark.parametrize("blank", [np.nan, np.ma.masked, None, pd.NA], ids=str)
def test_a_failed_label_costs_only_itself(blank):
    y = np.ma.array(Y, copy=True) if blank is np.ma.masked else Y.astype(object)
    y[14] = blank
    others = ROWS[ROWS != 14]
    with pytest.warns(UserWarning, match="row 14; fitted on the rest"):
        model = fitted(X, lambda rows: y[rows])
    assert_array_equal(model.rows_, others)
    assert_allclose(model.coef_, gpuvol.VolumeRegressor(0).fit(X, Y, labelled=others).coef_)
    with pytest.warns(UserWarning, match="row 14; fitted on the rest"):
        coef = gpuvol.fit_subset(X, ROWS, y[ROWS])
    assert_allclose(coef, gpuvol.fit_subset(X, others, Y[others]))


def test_a_failed_label_leaves_the_other_targets_and_measurements():
    both = np.column_stack([Y, Y])
    both[14, 0] = np.nan
    with pytest.warns(UserWarning, match="row 14"):
        model = fitted(X, both)
    assert_array_equal(model.rows_, ROWS)
    assert_allclose(model.coef_[1], fitted(X).coef_)
    again = gpuvol.VolumeRegressor(0).fit(X, [*Y[ROWS], np.nan], labelled=[*ROWS, 14])
    assert_allclose(again.coef_, fitted(X).coef_)
    with pytest.raises(ValueError, match="row 14 is infinity"):
        fitted(X, np.where(np.arange(150) == 14, np.inf, Y))


def test_labels_that_line_up_in_two_ways_are_refused():
    model, rows = gpuvol.VolumeRegressor(0), np.random.default_rng(0).permutation(150)
    with pytest.raises(ValueError, match="pass labelled sorted"):
        model.fit(X, Y[rows], labelled=rows)
    assert model.fit(X, Y, labelled=np.arange(150)).score(X, Y) > 0.99
    rows[0] = rows[1]  # a row measured twice leaves one reading
    assert model.fit(X, Y[rows], labelled=rows).score(X, Y) > 0.99


def test_an_unseen_category_is_warned_of(frame):
    model = gpuvol.VolumeRegressor(20).fit(features := frame.drop(columns="price"), frame.price)
    with pytest.warns(UserWarning, match=r"town: 120 cells with an unseen category \('Hull'\)"):
        model.predict(features.assign(town="Hull"))


@pytest.mark.parametrize("scale", [1e-270, 1e-170, 1e170, 1e270])
def test_sparse_rows_keep_the_range_of_scales(monkeypatch, scale):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 1000)
    scaled = scipy.sparse.csr_array(X * [scale, 1, 1])
    assert_allclose(gpuvol.leverage_scores(scaled), gpuvol.leverage_scores(X))
    options = {"size": 4, "lam": [0, 1, 1], "method": "fastregvol", "rng": 0}
    assert_array_equal(gpuvol.volume_sample(scaled, **options), gpuvol.volume_sample(X, **options))


def test_predicting_makes_no_sparse_row_dense(monkeypatch):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 1000)
    model = fitted(sparse := scipy.sparse.csr_array(X))
    monkeypatch.setattr(type(sparse), "toarray", None)
    assert_allclose(model.predict(sparse), X @ model.coef_ + model.intercept_)
