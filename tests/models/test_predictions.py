"""Predictions are the same wherever the rows live, and are made there. All data is generated."""

import pickle
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score

import gpuvol
from gpuvol.backends.cpu import map_rows
from gpuvol.cpu_kernels.row_math import CompiledRowMath
from gpuvol.inputs.recognize import recognize
from gpuvol.linalg.row_math import N_KNOTS, NUMPY_MATH, Curves, Factor, Mixture, Points
from gpuvol.models.features import Features
from gpuvol.models.geometry import FeatureMap
from tests.support import strict_cupy

COMPILED = CompiledRowMath()
RNG = np.random.default_rng(0)
X = RNG.normal(size=(900, 5)).round(1)
X[:, 4] = X[:, 4] > 0  # Nearly all of this column's quantiles are tied.
Y = np.exp(np.sin(2 * X[:, 0]) + X[:, 4] + 0.1 * RNG.normal(size=900)) + 3
MODELS = {
    "linear": {},
    "given lam": {"lam": 2.0},
    "nonlinear": {"nonlinear": True},
    "nonlinear log": {"nonlinear": True, "log_target": True},
}


def fitted(name):
    return gpuvol.VolumeRegressor(60, random_state=0, **MODELS[name]).fit(X, Y)


def all_results(model, rows):
    return [
        model.predict(rows),
        *model.predict(rows, return_std=True),
        *model.predict_interval(rows),
    ]


@pytest.mark.parametrize("name", MODELS)
def test_a_gpu_gives_the_results_of_the_host(cupy, name):
    model = fitted(name)
    results = all_results(model, cupy.asarray(X))
    assert_allclose([result.get() for result in results], all_results(model, X))


@pytest.mark.parametrize("name", MODELS)
def test_only_results_leave_the_gpu(stand_in, name):
    model = fitted(name)
    rows = stand_in.asarray(np.tile(X, (10, 1)))
    model.predict(rows)  # The first call also probes the device.
    strict_cupy.counts.clear()
    model.predict_interval(rows)
    assert strict_cupy.counts["downloaded"] < 2.5 * len(rows)
    assert strict_cupy.counts["syncs"] < 10


def test_every_method_takes_device_input(cupy, tmp_path):
    rows, labels, weights = map(cupy.asarray, (X, Y, np.abs(X[:, 1])))
    model = gpuvol.VolumeRegressor(60, nonlinear=True, random_state=0).fit(rows, labels)
    expected = r2_score(Y, model.predict(X), sample_weight=weights.get())
    assert model.score(rows, labels, weights) == pytest.approx(expected)
    assert model.pool_mean_ == pytest.approx(Y.mean(), abs=3 * model.pool_mean_std_)
    assert "60 labels" in str(model.summary())
    model.save(tmp_path / "model.json")
    for copy in gpuvol.load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert copy.score(rows, labels, weights) == pytest.approx(expected)


@pytest.mark.skipif(sklearn.__version__.startswith("1.6."), reason="it cannot split device arrays")
def test_cross_validation_takes_device_input(cupy):
    model = gpuvol.VolumeRegressor(60, nonlinear=True, random_state=0)
    scores = cross_val_score(model, cupy.asarray(X), cupy.asarray(Y), cv=2, error_score="raise")
    assert scores.min() > 0.8


def test_dask_reads_each_chunk_once_for_predictions_and_spreads():
    reads = []

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    model = fitted("nonlinear")
    rows = da.from_array(X, chunks=(300, 5)).map_blocks(read, meta=X[:0])
    assert_allclose(model.predict(rows, return_std=True), model.predict(X, return_std=True))
    assert reads == [300] * 3


@pytest.mark.parametrize("name", MODELS)
def test_a_chunk_on_the_gpu_may_be_empty(cupy, name):
    model = fitted(name)
    rows = da.from_array(X, chunks=((400, 0, 500), 5)).map_blocks(cupy.asarray, meta=X[:0])
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(all_results(model, rows), all_results(model, X))


@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_the_compiled_path_gives_the_results_of_numpy(monkeypatch, wrap):
    model = fitted("nonlinear")
    expected = all_results(model, X)
    monkeypatch.setattr(map_rows, "_MIN_COMPILED_ENTRIES", 0)
    assert_allclose(all_results(model, wrap(X)), expected, rtol=1e-9)


def test_the_compiled_spread_keeps_its_digits_where_labels_have_no_noise(monkeypatch):
    rows = np.random.default_rng(1).normal(size=(3000, 2))
    model = gpuvol.VolumeRegressor(300, nonlinear=True, random_state=0)
    model.fit(rows, np.sin(rows[:, 0]))
    expected, expected_std = model.predict(rows, return_std=True)
    monkeypatch.setattr(map_rows, "_MIN_COMPILED_ENTRIES", 0)
    predictions, std = model.predict(rows, return_std=True)
    assert_allclose(predictions, expected, atol=1e-9)
    assert_allclose(std, expected_std, rtol=1e-5)


def test_the_compiled_path_takes_a_linear_kernel_with_its_own_features():
    """Old model files have one."""
    process = fitted("nonlinear")._fitted.models[0].process
    scales, extra = process.kernels.linear_map
    kernels = replace(process.kernels, linear_map=FeatureMap(scales[::-1].copy(), extra))
    process = replace(process, kernels=kernels)
    predictor = process.predictor(1.0, process.variance)
    assert_allclose(COMPILED.put(predictor)(X, COMPILED), predictor(X, NUMPY_MATH), rtol=1e-9)


def test_the_compiled_matern_kernel_is_right_at_every_distance():
    squares = np.append([0, -1e-17, np.nan], np.logspace(-20, 4, 500))
    origin = COMPILED.put(Points(np.zeros((1, 1)), np.zeros(1)))
    kernel = origin.matern_sums(np.zeros((len(squares), 1)), squares, np.ones(1), COMPILED)
    scaled = np.sqrt(3 * squares.clip(0))
    assert_allclose(kernel, (1 + scaled) * np.exp(-scaled), rtol=1e-13, atol=1e-17)


@pytest.mark.parametrize("n_rows", [0, 1, 32, 75])
@pytest.mark.parametrize("n_points", [1, 24, 53])
def test_compiled_kernels_need_no_whole_tiles(n_rows, n_points):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n_rows, 7))
    columns = rng.normal(size=(7, n_points))
    coef, offsets = rng.normal(size=(2, n_points))
    points = Points(columns, np.square(columns).sum(axis=0))
    arguments = rows, np.square(rows).sum(axis=1), coef, Mixture(0.7, 0.5, offsets)
    results = COMPILED.put(points).matern_sums_and_mixture(*arguments, COMPILED)
    expected = points.matern_sums_and_mixture(*arguments, NUMPY_MATH)
    for result, values in zip(results, expected, strict=True):
        assert_allclose(result, values, atol=1e-12)


@pytest.mark.parametrize("n_rows", [0, 1, 75])
@pytest.mark.parametrize("shape", [(3, 0), (1, 1), (24, 24), (53, 52), (53, 5)])
def test_a_triangular_factor_gives_the_same_norms(n_rows, shape):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n_rows, shape[0]))
    factor = Factor(rng.normal(size=shape))
    norms = COMPILED.put(factor).squared_norms(rows, COMPILED)
    assert_allclose(norms, factor.squared_norms(rows, NUMPY_MATH), rtol=1e-12)


def test_compiled_curves_are_right_at_their_knots_and_beyond():
    tied = np.repeat([0.0, 1, 2, 5, 7], [10, 1, 30, 7, 17])
    knots = np.array([tied, np.arange(N_KNOTS), np.full(N_KNOTS, 3)])
    curves = Curves(np.array([1, 0, 2]), knots, np.sqrt(knots))
    entries = np.append(np.arange(-2, N_KNOTS + 2, 0.25), [-np.inf, np.inf])
    rows = entries.repeat(3).reshape(-1, 3)
    assert_allclose(COMPILED.with_curves(rows, curves), NUMPY_MATH.with_curves(rows, curves))


@pytest.mark.parametrize(("offset", "dtype"), [(0, np.float32), (1e4, np.float64)])
def test_float32_rows_are_projected_in_float32_where_that_keeps_their_digits(offset, dtype):
    rows = (RNG.normal(size=(500, 40)) + offset).astype(np.float32)
    features = Features.from_matrix(recognize(rows, "numpy").pool)
    directions = np.linalg.qr(RNG.normal(size=(40, 5)))[0]
    projected = features.projected(directions).as_block().on_host()
    assert projected.dtype == dtype
    assert_allclose(projected[:, 1:], features.take(np.arange(500)) @ directions, atol=1e-5)
