"""Matrices as users hold them, and arguments that must be refused."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import DTYPES

X = np.random.default_rng(0).integers(0, 9, (200, 4)).astype(float)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"." + array.tobytes(), offset=1).reshape(array.shape)


FORMS = {
    "read-only": read_only,
    "unaligned": unaligned,
    "strided": lambda X: np.repeat(np.repeat(X, 2, 0), 3, 1)[::2, ::3],
    "big-endian": lambda X: X.astype(">f8"),
    "float16": lambda X: X.astype(np.float16),
    "objects": lambda X: X.astype(object),
    "nested lists": lambda X: X.tolist(),
    "nothing masked": np.ma.array,
    "pandas": lambda X: pd.DataFrame(X, index=[7] * len(X), columns=list("aabc")),
    "pandas, mixed": lambda X: pd.DataFrame(X).astype({0: "int8", 1: "Int64", 2: "Float32"}),
    "polars": lambda X: pl.DataFrame(X).cast({"column_0": pl.Int32}),
}


@pytest.mark.parametrize("block_bytes", [1 << 20, 1000], ids=["one block", "many blocks"])
@pytest.mark.parametrize("method", ["regvol", "sequential", "fastregvol"])
@pytest.mark.parametrize("form", FORMS)
def test_same_rows_from_any_container(monkeypatch, form, method, block_bytes):
    monkeypatch.setattr(memory, "BLOCK_BYTES", block_bytes)
    expected = gpuvol.volume_sample(X, 6, lam=1, method=method, rng=0)
    assert_array_equal(
        gpuvol.volume_sample(FORMS[form](X), 6, lam=1, method=method, rng=0), expected
    )


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_dtype_is_read_in_place(dtype):
    pool = (X.astype(int) - 4).astype(dtype)  # negative, or at the top of an unsigned range
    assert_allclose(gpuvol.leverage_scores(pool), gpuvol.leverage_scores(pool.astype(float)))


def test_a_sampler_survives_pickling():
    sampler = gpuvol.VolumeSampler(X.copy(), lam=1)
    expected, stored = sampler.sample(5, rng=0), pickle.dumps(sampler)
    del sampler
    assert_array_equal(pickle.loads(stored).sample(5, rng=0), expected)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"X": X + 0j}, TypeError, "complex"),
        ({"X": np.ma.masked_equal(X, 3)}, ValueError, "masked"),
        ({"X": X.astype(str)}, TypeError, "text"),
        ({"X": pd.DataFrame({"a": [1, 2], "town": ["x", "y"]})}, TypeError, "'town'"),
        ({"X": pd.DataFrame({"a": pd.array([True, None], "boolean")})}, ValueError, "NaN at row 1"),
        ({"X": pl.DataFrame({"a": [1, None]})}, ValueError, "NaN at row 1"),
        ({"X": [[1, 2], [3, None]]}, ValueError, "row 1, column 1"),
        ({"X": [[1, 2], [3]]}, ValueError, "ragged"),
        ({"X": {"a": 1}}, TypeError, "real numbers"),
        ({"X": X[:, 0]}, ValueError, "reshape"),
        ({"X": X[None]}, ValueError, "2-D"),
        ({"X": X[:0]}, ValueError, "no rows"),
        ({"X": X[:, :0]}, ValueError, "no columns"),
        ({"X": X * 1e-300}, ValueError, "rescale"),
        ({"size": -1}, ValueError, "0 or more"),
        ({"size": 4.5}, TypeError, "integer"),
        ({"size": True}, TypeError, "integer"),
        ({"size": 201}, ValueError, "only 200 rows"),
        ({"size": 200, "keep": [0]}, ValueError, "199 rows that are not kept"),
        ({"size": 2, "keep": [0]}, ValueError, "ask for 3 or more"),
        ({"lam": -1}, ValueError, "0 or more"),
        ({"lam": np.nan}, ValueError, "finite"),
        ({"lam": [1, 2]}, ValueError, "each of 4 columns"),
        ({"lam": "1"}, TypeError, "text"),
        ({"keep": [200]}, ValueError, "rows 0 to 199"),
        ({"keep": [-1]}, ValueError, "rows 0 to 199"),
        ({"keep": [1, 1]}, ValueError, "twice"),
        ({"keep": [0.5]}, TypeError, "integer"),
        ({"keep": X[:, 0] > 3}, TypeError, "flatnonzero"),
        ({"keep": [[1]]}, ValueError, "flat list"),
        ({"n_draws": -1}, ValueError, "0 or more"),
        ({"n_draws": 10**13}, ValueError, r"needs about [\d,.]+ GB"),
        ({"X": np.broadcast_to(1.0, (10**7, 10**6))}, MemoryError, r"needs about [\d,.]+ GB"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"method": "fast"}, ValueError, "'fastregvol'"),
        ({"method": "forward", "lam": 1}, ValueError, "lam=0"),
        ({"backend": "gpu"}, ValueError, "'numpy'"),
    ],
)
def test_bad_sampling_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        gpuvol.volume_sample(**{"X": X, "size": 1 if "X" in arguments else 5} | arguments)


@pytest.mark.parametrize("size", [0, 1, 3])
def test_a_size_below_the_rank_names_a_lam_that_serves(size):
    with pytest.raises(ValueError, match="below the rank of X, 4") as caught:
        gpuvol.volume_sample(X, size)
    sampler = gpuvol.VolumeSampler(X, lam=float(re.search(r"lam=(\S+),", str(caught.value))[1]))
    assert size - 0.2 < sampler.effective_dimension <= max(size, 0.5)
    assert sampler.sample(size).shape == (size,)


def test_a_size_below_the_rank_names_the_singular_vectors():
    with pytest.raises(ValueError, match="stand for all of X") as caught:
        gpuvol.volume_sample(X, 3)
    advice = re.search(r"volume-sample (U.*) instead, where U = (.*)", str(caught.value))
    U = eval(advice[2], {"numpy": np, "X": X})
    rows = gpuvol.volume_sample(eval(advice[1], {"U": U}), 3)
    assert np.linalg.matrix_rank(X[rows]) == 3


@pytest.mark.parametrize(("size", "options"), [(0, {}), (1, {"keep": [0]})])
def test_singular_vectors_are_advised_only_where_they_serve(size, options):
    with pytest.raises(ValueError, match="below the rank") as caught:
        gpuvol.volume_sample(X, size, **options)
    assert "svd" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": np.ones(200)}, "does not line up"),
        ({"labels": np.ones((3, 1, 1))}, "does not line up"),
        ({"labels": [1, np.inf, 2]}, "row 1 is infinity"),
        ({"labels": [np.nan] * 3}, "leaves none"),
        ({"weights": [1, np.nan, 1]}, r"NaN or infinity at \[1\]"),
        ({"weights": [1, 1]}, "does not line up"),
        ({"weights": [1, -1, 1]}, "0 or more"),
        ({"rows": [0, 1, 200]}, "rows 0 to 199"),
        ({"rows": 3}, "shape"),
    ],
)
def test_bad_fitting_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        gpuvol.fit_subset(**{"X": X, "rows": [0, 1, 2], "labels": [1, 2, 3]} | arguments)


def test_closed_forms_are_refused_where_there_are_none():
    sampler = gpuvol.VolumeSampler(X, lam=1)
    with pytest.raises(ValueError, match="closed form"):
        sampler.log_prob([0, 1, 2, 3])
    with pytest.raises(ValueError, match="closed form"):
        sampler.inclusion_probabilities(5)
    with pytest.raises(ValueError, match="effective dimension"):
        sampler.variance_bound(2)


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize(("n_rows", "used"), [(300, False), (300, True), (300_000, False)])
def test_wiping_x_under_a_sampler_is_an_error_and_not_a_hang(n_rows, used, value):
    pool = np.random.default_rng(0).normal(size=(n_rows, 3))
    sampler = gpuvol.VolumeSampler(pool)
    if used:
        sampler.sample(3, rng=0)
    pool[:] = value
    with pytest.raises(ValueError, match="X changed"):
        sampler.sample(3, rng=0)
