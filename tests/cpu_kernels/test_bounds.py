"""No bound from float32, or from a sparse quadratic form, falls below the float64 leverage."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpuvol.cpu_kernels.sparse import SparseMatrix
from gpuvol.cpu_kernels.wide_rows import BlasKernels
from gpuvol.evaluation.generated import generated_embeddings
from gpuvol.linalg.factorizations import inverse_root
from gpuvol.linalg.float32_bounds import Float32Factor

SEEDED = {"derandomize": True, "deadline": None, "database": None}


@st.composite
def matrices(draw):
    """With badly scaled columns, a common offset, and rows that underflow in float32."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    d, dtype = draw(st.sampled_from([2, 33, 200])), draw(st.sampled_from([np.float32, np.float64]))
    X = rng.standard_t(3, (2 * d + 40, d)) + draw(st.sampled_from([0, 3, 1000]))
    X[:5] *= np.array([0, 1e-10, 1e-25, 1e-45, 30])[:, None]
    decades = draw(st.sampled_from([0, 8, 12 if dtype is np.float32 else 40]))
    X = (X * 10 ** rng.uniform(-decades, decades, d)).astype(dtype)
    rows = X[draw(st.sampled_from([0, d])) :].astype(np.float64)
    factor = inverse_root(rows.T @ rows)
    return X, factor, np.square(X @ factor).sum(axis=1)


@settings(max_examples=150, **SEEDED)
@given(matrices(), st.booleans())
def test_float32_bounds_hold(case, narrow):
    X, factor, leverages = case
    bounds = BlasKernels(X, None, factor, 10**9 if narrow else 1).bounds(range(len(X)))
    assert np.all(bounds >= leverages)


def test_float32_bounds_hold_on_the_gpu(cupy):
    from gpuvol.backends.cuda import launch

    @settings(max_examples=25, suppress_health_check=list(HealthCheck), **SEEDED)
    @given(matrices())
    def check(case):
        X, factor, leverages = case
        on_device, ends = launch.Matrix(cupy.asarray(X)), np.array([0, len(X)])
        bounds = launch.bounds(on_device, None, ends, [Float32Factor.of(factor)])
        assert np.all(bounds.get() >= leverages)

    check()


@pytest.mark.parametrize(("n_to_bound", "least", "most"), [(1, 1, 1.02), (10**9, 1.5, 8)])
def test_they_are_close_and_need_their_margin(monkeypatch, n_to_bound, least, most):
    X = generated_embeddings(3000, 200, np.float32).astype(np.float64)
    factor = inverse_root(X.T @ X)
    bounds = BlasKernels(X, None, factor, n_to_bound).bounds(range(3000))
    leverages = np.square(X @ factor).sum(axis=1)
    assert np.all(bounds >= leverages)
    assert least < bounds.sum() / 200 < most
    bare = Float32Factor.of(factor)._replace(gamma=0.0, margin=0.0)
    monkeypatch.setattr(Float32Factor, "of", lambda *_, **__: bare)
    assert np.any(BlasKernels(X, None, factor, 1).bounds(range(3000)) < leverages)


@settings(max_examples=60, **SEEDED)
@given(matrices())
@pytest.mark.slow
def test_sparse_bounds_hold(case):
    X, factor, leverages = case
    bounds = SparseMatrix(scipy.sparse.csr_array(X)).bounds(range(len(X)), factor)
    assert np.all(bounds >= leverages)


def test_unsorted_and_repeated_entries_are_read_and_left_alone():
    parts = np.array([1.0, 2, 3, 4, 5]), np.array([2, 0, 2, 1, 0]), np.array([0, 3, 3, 5])
    csr = scipy.sparse.csr_array(tuple(part.copy() for part in parts), shape=(3, 3))
    dense, matrix = csr.toarray(), SparseMatrix(csr)
    assert_allclose(matrix.grams([range(3)], None)[0], dense.T @ dense)
    assert_allclose(matrix.bounds(range(3), np.eye(3)), np.square(dense).sum(axis=1))
    assert_allclose([csr.data, csr.indices], parts[:2])
