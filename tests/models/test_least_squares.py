import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpuvol

X = np.random.default_rng(0).standard_normal((30, 4))
Y = np.random.default_rng(1).standard_normal((30, 2))


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    shape=st.tuples(st.integers(0, 8), st.integers(1, 8)),
    lam=st.sampled_from([0.0, 0.5]),
    seed=st.integers(0, 1000),
)
def test_matches_the_pseudoinverse_whatever_the_rank(shape, lam, seed):
    rng, (size, d) = np.random.default_rng(seed), shape
    pool = rng.integers(-1, 2, (8, d)) * rng.integers(1, 30, d)
    rows, labels, weights = rng.integers(0, 8, size), rng.normal(size=size), rng.random(size) + 0.1
    stacked = np.vstack([pool[rows] * np.sqrt(weights)[:, None], np.sqrt(lam) * np.eye(d)])
    expected = np.linalg.pinv(stacked, rtol=1e-12)[:, :size] @ (labels * np.sqrt(weights))
    coef = gpuvol.fit_subset(pool, rows, labels, lam=lam, weights=weights)
    assert_allclose(coef, expected, atol=1e-9)


@pytest.mark.parametrize("labels", [Y, Y[:, 0]])
def test_several_draws_are_averaged(labels):
    rows = gpuvol.volume_sample(X, 6, n_draws=5, rng=0)
    each = [np.linalg.lstsq(X[own], labels[own])[0] for own in rows]
    assert_allclose(gpuvol.fit_subset(X, rows, labels[rows]), np.mean(each, axis=0))
    assert_allclose(gpuvol.subset_pinv(X, rows), np.linalg.pinv(X[rows]))


def test_column_scales_do_not_matter():
    scales, rows = np.array([1e-150, 1, 1e150, 1e-9]), np.arange(10)
    expected = gpuvol.fit_subset(X, rows, Y[rows, 0])
    assert_allclose(gpuvol.fit_subset(X * scales, rows, Y[rows, 0]) * scales, expected)
    doubled = np.column_stack([X * scales, X[:, 1]])
    assert_allclose(doubled @ gpuvol.fit_subset(doubled, rows, Y[rows, 0]), X @ expected)


def test_a_penalty_for_each_column():
    lam, rows = np.array([0, 1, 2, 3.0]), np.arange(3)
    expected = np.linalg.solve(X[rows].T @ X[rows] + np.diag(lam), X[rows].T @ Y[rows])
    assert_allclose(gpuvol.fit_subset(X, rows, Y[rows], lam=lam), expected)


@pytest.mark.parametrize("dimension", [0.01, 2, 3.9])
def test_lam_for_dimension(dimension):
    lam = gpuvol.lam_for_dimension(X, dimension)
    assert gpuvol.VolumeSampler(X, lam=lam).effective_dimension == pytest.approx(dimension)
    assert gpuvol.lam_for_dimension(X, 4) == 0


def test_a_wide_fit_with_a_free_intercept_needs_nothing_d_by_d():
    wide = np.random.default_rng(0).normal(size=(5, 200_000))
    wide[:, 0] = 1
    coef = gpuvol.fit_subset(wide, range(5), Y[:5, 0], lam=np.append(0, np.full(199_999, 1e5)))
    residuals = Y[:5, 0] - wide @ coef
    assert residuals.sum() == pytest.approx(0, abs=1e-9)
    assert_allclose(1e5 * coef[1:], residuals @ wide[:, 1:], atol=1e-9)
