"""Whatever is on a GPU gives the results that it would on the host, or an error with a cure."""

import sys
from types import SimpleNamespace

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline

import gpuvol
from tests.backends.cuda.test_backend import InterfaceTensor, X, draw

Y = X[:, 1] + 0.1 * X[:, 2] ** 2


def fit(pool, labels, **options):
    return gpuvol.VolumeRegressor(20, random_state=0).fit(pool, labels, **options)


def scalars(cupy, values):
    return [cupy.asarray(value) for value in values]


def test_labels_as_a_list_of_device_scalars(cupy):
    assert_array_equal(fit(X, lambda rows: scalars(cupy, Y[rows])).coef_, fit(X, Y).coef_)
    study = gpuvol.Study(X)
    study.add_labels(scalars(cupy, [3, 5, 8]), [np.nan, *scalars(cupy, [1.0, 2.0])])
    assert_array_equal(study.labelled_rows, [5, 8])


def test_a_list_of_device_rows(cupy):
    rows = [cupy.asarray(row) for row in X[:50]]
    assert_array_equal(draw(rows), draw(X[:50]))
    assert_array_equal(fit(rows, Y[:50]).coef_, fit(X[:50], Y[:50]).coef_)


def test_groups_as_a_list_of_device_scalars(cupy):
    groups = np.arange(60) // 3
    on_device = scalars(cupy, groups)
    assert_array_equal(
        gpuvol.refined_sample(X[:60], 4, groups=on_device, rng=0),
        gpuvol.refined_sample(X[:60], 4, groups=groups, rng=0),
    )
    assert_array_equal(
        gpuvol.Study(X[:60], groups=on_device, random_state=0).select(4),
        gpuvol.Study(X[:60], groups=groups, random_state=0).select(4),
    )


def test_labels_in_dask_chunks_on_a_gpu(cupy):
    labels = da.from_array(Y, chunks=-1).map_blocks(cupy.asarray, meta=Y[:0])
    assert_array_equal(fit(X, labels).coef_, fit(X, Y).coef_)


def test_an_xarray_on_a_gpu(cupy, monkeypatch):
    xarray = pytest.importorskip("xarray")
    if cupy.__version__ == "stand-in":  # xarray wraps only arrays that have these.
        monkeypatch.setattr(cupy.ndarray, "__array_function__", None, raising=False)
        monkeypatch.setattr(cupy.ndarray, "ndim", 2, raising=False)
    assert_array_equal(draw(xarray.DataArray(cupy.asarray(X))), draw(X))


def test_an_array_with_a_mask_of_nulls_is_refused(cupy):
    labels = InterfaceTensor(cupy.asarray(Y))
    labels.__cuda_array_interface__["mask"] = cupy.asarray(Y > 0)
    with pytest.raises(TypeError, match=r"mask of nulls.*NaN for any blanks"):
        fit(X, labels)


@pytest.mark.skipif(sklearn.__version__.startswith("1.6."), reason="it cannot score device arrays")
@pytest.mark.parametrize("scoring", ["r2", "neg_mean_absolute_error"])
def test_scikit_learns_scorers_take_rows_on_a_gpu(cupy, scoring):
    scorer = get_scorer(scoring)
    model = fit(X, Y)
    expected = pytest.approx(scorer(model, X, Y))
    assert scorer(model, cupy.asarray(X), Y) == expected
    assert scorer(Pipeline([("model", model)]), cupy.asarray(X), Y) == expected


def test_other_callers_get_a_plain_cupy_array(cupy):
    assert type(fit(X, Y).predict(cupy.asarray(X))) is cupy.ndarray


class DeviceSparse:
    """As CuPy's sparse matrices do, it gives SciPy's by `get`, and is no array."""

    def __init__(self, dense):
        self.shape = dense.shape
        self.get = lambda: scipy.sparse.csr_matrix(dense)


def test_cupys_sparse_matrices(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse", SimpleNamespace(spmatrix=DeviceSparse))
    assert_array_equal(draw(DeviceSparse(X)), draw(X))
    chunks = da.from_delayed(dask.delayed(DeviceSparse)(X), X.shape, meta=X[:0])
    assert_array_equal(draw(chunks), draw(da.from_array(X)))


class CudfSeries:
    def __init__(self, series):
        self.to_pandas = lambda: series

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed")


class CudfFrame:
    """As cuDF's frames do, it puts its index into Arrow under an ordinary name."""

    def __init__(self, frame):
        self._frame = frame
        self.columns = frame.columns

    def to_arrow(self, preserve_index=None):
        frame = self._frame if preserve_index is False else self._frame.reset_index()
        return pa.Table.from_pandas(frame, preserve_index=False)


def test_a_cudf_series_may_have_nulls_or_text(monkeypatch):
    monkeypatch.setitem(sys.modules, "cudf", SimpleNamespace(Series=CudfSeries))
    study = gpuvol.Study(X)
    study.add_labels([3, 5], CudfSeries(pd.Series([None, 2.0])))
    assert_array_equal(study.labelled_rows, [5])
    strata = pd.Series(["rare"] + ["common"] * (len(X) - 1))
    assert 0 in gpuvol.refined_sample(X, 6, strata=CudfSeries(strata), rng=0)


@pytest.mark.parametrize("index_name", [None, "customer"])
def test_the_index_of_a_cudf_frame_is_no_column(index_name):
    frame = pd.DataFrame(X[:, 1:3], columns=["a", "index of prices"]).rename_axis(index_name)
    filtered = frame[frame.a > frame.a.median()]
    assert_allclose(gpuvol.leverage_scores(CudfFrame(filtered)), gpuvol.leverage_scores(filtered))


def test_a_dask_frame_whose_parts_are_cudfs(monkeypatch):
    frame = pd.DataFrame({"area": [50.0, 80, 70, 65], "town": ["Ely", "Rye", "Ely", "Rye"]})
    monkeypatch.setattr(dd.DataFrame, "compute", lambda _: CudfFrame(frame))
    design = gpuvol.design_matrix(dd.from_pandas(frame, 2))
    assert_array_equal(design.X, gpuvol.design_matrix(frame).X)
