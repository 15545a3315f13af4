"""Arrays that live on disk, tensors, small floats, and frames with vectors."""

import sys
import tracemalloc
from types import SimpleNamespace

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.runtime import memory

X = np.random.default_rng(0).integers(0, 9, (200, 4)).astype(np.float32)


def draw(pool):
    return gpuvol.volume_sample(pool, 6, lam=1, method="fastregvol", rng=0)


def on_disk(library, values, folder):
    if library == "h5py":
        file = pytest.importorskip("h5py").File(folder / "x.h5", "w")
        return file.create_dataset("x", data=values, chunks=(100, values.shape[1]))
    zarr = pytest.importorskip("zarr")
    if library == "zarr":
        stored = zarr.zeros(values.shape, chunks=(5000, -1), dtype="f4", store=folder / "x")
        stored[:] = values
        return stored
    xarray = pytest.importorskip("xarray")
    data = xarray.Dataset({"x": (("row", "column"), values)})
    data.to_zarr(folder / "x", consolidated=False, encoding={"x": {"chunks": (5000, 40)}})
    chunks = {} if library == "xarray on dask" else None
    return xarray.open_zarr(folder / "x", consolidated=False, chunks=chunks).x


@pytest.mark.parametrize("library", ["h5py", "zarr", "xarray", "xarray on dask"])
@pytest.mark.slow
def test_arrays_on_disk_are_read_in_blocks(monkeypatch, tmp_path, library):
    values = np.random.default_rng(0).normal(size=(150_000, 40)).astype(np.float32)
    monkeypatch.setattr(memory, "BLOCK_BYTES", 1 << 21)
    stored, rows = on_disk(library, values, tmp_path), [3, 77, 149_999]
    expected = gpuvol.leverage_scores(values)
    assert_allclose(gpuvol.leverage_scores(stored), expected)
    tracemalloc.start()
    coef, _ = gpuvol.fit_subset(stored, rows, [1, 2, 3]), gpuvol.leverage_scores(stored)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(values[rows] @ coef, [1, 2, 3])
    assert peak < values.nbytes / 2


FORMS = {
    "bfloat16": lambda: X.astype(pytest.importorskip("ml_dtypes").bfloat16),
    "gradients": lambda: pytest.importorskip("torch").tensor(X, requires_grad=True),
    "bfloat16 tensor": lambda: pytest.importorskip("torch").tensor(X).bfloat16(),
    "polars array": lambda: pl.DataFrame({"e": X}),
    "polars array and number": lambda: pl.DataFrame({"a": X[:, 0], "e": X[:, 1:]}),
    "pandas lists": lambda: pd.DataFrame({"e": list(X[:, :3]), "z": X[:, 3]}),
    "dask frame": lambda: dd.from_pandas(pd.DataFrame(X).astype({1: "Int64", 2: "i1"}), 3),
    "dask objects": lambda: da.from_array(X.astype(object), (70, -1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_rows_and_the_same_model(form):
    assert_array_equal(draw(FORMS[form]()), draw(X))
    model = gpuvol.VolumeRegressor(12).fit(FORMS[form](), X @ [1, 2, 3, 4])
    assert_allclose(model.predict(FORMS[form]()), X @ [1, 2, 3, 4])


def test_a_dask_frame_with_a_boolean_column_or_with_text():
    frame = pd.DataFrame(X).assign(flag=X[:, 0] > 4)
    assert_array_equal(draw(dd.from_pandas(frame, 3)), draw(frame))
    with pytest.raises(TypeError, match="column 'name'"):
        draw(dd.from_pandas(frame.assign(name="x"), 3))


def test_a_tensor_on_the_gpu_is_detached_and_widened_there(stand_in, monkeypatch):
    class Tensor(SimpleNamespace):
        """Shares its memory only when torch would."""

        def detach(self):
            return Tensor(dtype=self.dtype, requires_grad=False)

        def float(self):
            return Tensor(dtype="torch.float32", requires_grad=self.requires_grad)

        def is_floating_point(self):
            return True

        def __dlpack_device__(self):
            return 2, 0

        def __dlpack__(self):
            if self.requires_grad or self.dtype != "torch.float32":
                raise BufferError
            return stand_in.asarray(X)

    torch = SimpleNamespace(Tensor=Tensor, cuda=SimpleNamespace(device=stand_in.cuda.Device))
    monkeypatch.setitem(sys.modules, "torch", torch)
    assert_array_equal(draw(Tensor(dtype="torch.bfloat16", requires_grad=True)), draw(X))


def test_a_random_state_is_a_seed():
    state = np.random.RandomState(0)
    first, second = (gpuvol.volume_sample(X, 9, rng=state) for _ in range(2))
    assert_array_equal(first, gpuvol.volume_sample(X, 9, rng=np.random.RandomState(0)))
    assert not np.array_equal(first, second)
