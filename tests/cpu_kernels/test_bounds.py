"""No bound from float32, or from a sparse quadratic form, falls below the float64 leverage."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpuvol.cpu_kernels.panels import PanelKernels
from gpuvol.cpu_kernels.row_source import Job
from gpuvol.cpu_kernels.sparse import SparseMatrix
from gpuvol.cpu_kernels.wide_rows import BlasKernels
from gpuvol.evaluation.generated import generated_embeddings
from gpuvol.linalg.factorizations import inverse_root
from gpuvol.linalg.float32_bounds import Bound, Float32Factor

SEEDED = {"derandomize": True, "deadline": None, "database": None}
MANY_ROWS = 10**7


def bounds_by(bound, X):
    return BlasKernels(X, Job(factor=bound.factor, bound=bound)).bounds(range(len(X)))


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
@given(matrices(), st.booleans(), st.booleans())
def test_float32_bounds_hold(case, narrow, without_a_direction):
    X, factor, _ = case
    factor = factor[:, without_a_direction:]
    bounds = bounds_by(Bound(factor, MANY_ROWS if narrow else 1, 1), X)
    assert np.all(bounds >= np.square(X @ factor).sum(axis=1))


@settings(max_examples=60, **SEEDED)
@given(matrices())
def test_bounds_from_float32_panels_hold(case):
    X, factor, leverages = case
    kernels = PanelKernels(X, Job(factor=factor, in_float32=True))
    for first in (0, 3, 4, 9):  # A panel of one row has no slack from its neighbours.
        _, (bound,) = kernels.gram_and_bounds(range(first, first + 1))
        assert not bound < leverages[first]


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


def embeddings_and_factor():
    X = generated_embeddings(3000, 200, np.float32).astype(np.float64)
    return X, inverse_root(X.T @ X)


def test_a_full_factor_is_close_and_needs_its_margin(monkeypatch):
    X, factor = embeddings_and_factor()
    leverages = np.square(X @ factor).sum(axis=1)
    assert_allclose(bounds_by(Bound(factor, 1, 1), X), leverages, rtol=0.02)
    bare = Float32Factor.of(factor)._replace(gamma=0.0)
    monkeypatch.setattr(Float32Factor, "of", lambda _: bare)
    assert np.any(bounds_by(Bound(factor, 1, 1), X) < leverages)


def test_more_checks_buy_a_wider_and_tighter_factor():
    X, factor = embeddings_and_factor()
    bounds = [Bound(factor, MANY_ROWS, n_checks) for n_checks in (10, MANY_ROWS / 100, MANY_ROWS)]
    narrowest, wider, full = [bound.cheapest.factor.shape[1] for bound in bounds]
    assert 8 == narrowest < wider < full == 200
    totals = [bounds_by(bound, X).sum() for bound in bounds]
    assert totals[0] > totals[1] > totals[2] > 200


def test_a_few_weak_directions_do_not_loosen_a_narrow_factor():
    rng = np.random.default_rng(0)
    rotation, _ = np.linalg.qr(rng.normal(size=(200, 200)))
    X = rng.normal(size=(20_000, 200)) * np.r_[30, 0.03, 0.1, [1] * 197] @ rotation
    bound = Bound(inverse_root(X.T @ X), MANY_ROWS, 100)
    assert bound.cheapest.is_narrow
    assert bounds_by(bound, X).sum() < 40 * 200  # One end of the spectrum alone gives over 500.


@settings(max_examples=60, **SEEDED)
@given(matrices())
@pytest.mark.slow
def test_sparse_bounds_hold(case):
    X, factor, leverages = case
    bounds = SparseMatrix(scipy.sparse.csr_array(X)).bounds(range(len(X)), Bound(factor, 1, 1))
    assert np.all(bounds >= leverages)


def test_unsorted_and_repeated_entries_are_read_and_left_alone():
    parts = np.array([1.0, 2, 3, 4, 5]), np.array([2, 0, 2, 1, 0]), np.array([0, 3, 3, 5])
    csr = scipy.sparse.csr_array(tuple(part.copy() for part in parts), shape=(3, 3))
    dense, matrix = csr.toarray(), SparseMatrix(csr)
    assert_allclose(matrix.grams([range(3)], None)[0], dense.T @ dense)
    assert_allclose(matrix.bounds(range(3), Bound(np.eye(3), 1, 1)), np.square(dense).sum(axis=1))
    assert_allclose([csr.data, csr.indices], parts[:2])
