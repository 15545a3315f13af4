"""Memory maps and sparse matrices are read a block at a time."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.backends import readers
from gpuvol.runtime import memory
from tests.support.laws import BATCHED, SIGNIFICANCE

SPARSE = scipy.sparse.random_array((5000, 12), density=0.1, format="csr", random_state=0)
X = SPARSE.toarray()
OPTIONS = {"size": 15, "lam": 0.1, "method": "fastregvol", "rng": 0, "keep": [4000]}


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(memory, "BLOCK_BYTES", X.nbytes // 7)


@pytest.mark.parametrize(
    "form", ["csr_array", "csc_matrix", "coo_array", "lil_matrix", "bsr_array"]
)
def test_sparse_formats(form):
    matrix = getattr(scipy.sparse, form)(SPARSE)
    rows = gpuvol.volume_sample(matrix, **OPTIONS)
    assert_array_equal(rows, gpuvol.volume_sample(X, **OPTIONS))
    assert_allclose(gpuvol.leverage_scores(matrix), gpuvol.leverage_scores(X))
    assert_allclose(gpuvol.fit_subset(matrix, rows, rows), gpuvol.fit_subset(X, rows, rows))


def test_sparse_is_never_dense_as_a_whole():
    matrix = scipy.sparse.vstack([SPARSE] * 40, format="csr")
    gpuvol.volume_sample(SPARSE, **OPTIONS)  # compiled before memory is traced
    tracemalloc.start()
    gpuvol.volume_sample(matrix, **OPTIONS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * X.nbytes / 4
    with pytest.raises(ValueError, match="dense"):
        gpuvol.volume_sample(matrix, 15, method="regvol")


def test_a_npy_file_is_read_in_order(tmp_path, monkeypatch):
    np.save(tmp_path / "pool.npy", X)
    starts = []
    read = readers.ArrayReader.read

    def recording_read(self, rows):
        starts.append(rows.start)
        return read(self, rows)

    monkeypatch.setattr(readers.ArrayReader, "read", recording_read)
    for pool in (tmp_path / "pool.npy", np.load(tmp_path / "pool.npy", mmap_mode="r")[:]):
        starts.clear()
        assert_array_equal(
            gpuvol.volume_sample(pool, **OPTIONS), gpuvol.volume_sample(X, **OPTIONS)
        )
        one_pass = list(range(0, 5000, memory.block_rows(12)))
        assert starts in (one_pass * 2, one_pass * 3)


def test_forward_sampling_from_blocks(monkeypatch):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 300)
    case = BATCHED["few heavy rows"]
    draws = gpuvol.volume_sample(scipy.sparse.csr_array(case.X), case.size, n_draws=3000, rng=0)
    assert case.p_value(draws) > SIGNIFICANCE


def test_dependent_sparse_columns():
    codes = np.random.default_rng(0).integers(0, 6, (2, 5000))
    dense = np.hstack([np.eye(6)[codes[0]], np.eye(6)[codes[1]]])
    with pytest.warns(UserWarning, match="rank 11"):
        scores = gpuvol.leverage_scores(scipy.sparse.csr_array(dense))
    U, _, _ = np.linalg.svd(dense, full_matrices=False)
    assert_allclose(scores, np.square(U[:, :11]).sum(axis=1))
