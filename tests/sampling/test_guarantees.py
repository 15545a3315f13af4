"""The results in docs/guarantees.md.

Means at s = d have infinite variance, so the identities are summed over every subset, weighted
by `log_prob`. The first test ties that to the exact law, and test_law.py ties the draws to it.
"""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuvol
from tests.support.laws import SEVEN, SIGNIFICANCE, Case, fit_of_counts

N, D = 8, 3
X = np.random.default_rng(0).standard_normal((N, D)) * [1, 5, 0.2]
Y = np.random.default_rng(1).standard_normal(N)
BEST = np.linalg.lstsq(X, Y)[0]


def loss(coef, X=X, y=Y):
    return np.square(X @ coef - y).sum()


def expectation(function, size, X=X):
    subsets = np.array(list(combinations(range(len(X)), size)))
    chances = np.exp(gpuvol.VolumeSampler(X).log_prob(subsets))
    return sum(chance * function(rows) for rows, chance in zip(subsets, chances, strict=True))


def padded_pinv(rows):
    inverse = np.zeros((D, N))
    inverse[:, rows] = gpuvol.subset_pinv(X, rows)
    return inverse


@pytest.mark.parametrize("size", [2, 3, 5])
def test_log_prob_is_the_exact_law(size):
    subsets = np.array(list(combinations(range(7), size)))
    law = Case(SEVEN, size).law if size >= 3 else {}
    exact = [law.get(tuple(np.bincount(rows, minlength=7)), 0) for rows in subsets]
    log_prob = gpuvol.VolumeSampler(SEVEN).log_prob(subsets)
    assert_allclose(np.exp(log_prob), exact, rtol=1e-10)


@pytest.mark.parametrize("size", [3, 5, 8])
def test_inclusion_probabilities(size):
    counted = expectation(lambda rows: np.bincount(rows, minlength=N), size)
    assert_allclose(gpuvol.VolumeSampler(X).inclusion_probabilities(size), counted)


@pytest.mark.parametrize("size", [3, 5])
def test_pseudoinverse_and_solution_are_unbiased(size):
    assert_allclose(expectation(padded_pinv, size), np.linalg.pinv(X))
    assert_allclose(expectation(lambda rows: gpuvol.fit_subset(X, rows, Y[rows]), size), BEST)


@pytest.mark.parametrize("size", [3, 5])
def test_expected_inverse_covariance(size):
    mean = expectation(lambda rows: np.linalg.inv(X[rows].T @ X[rows]), size)
    factor = gpuvol.VolumeSampler(X).variance_bound(size)
    assert factor == (N - D + 1) / (size - D + 1)
    assert_allclose(mean, factor * np.linalg.inv(X.T @ X))


def test_expected_loss_at_size_d():
    mean = expectation(lambda rows: loss(gpuvol.fit_subset(X, rows, Y[rows])), D)
    assert_allclose(mean, (D + 1) * loss(BEST))


@pytest.mark.slow
def test_expected_loss_of_two_averaged_solutions():
    def loss_of_pair(first, second):
        rows = np.array([first, second])
        return loss(gpuvol.fit_subset(X, rows, Y[rows]))

    mean = expectation(lambda first: expectation(lambda second: loss_of_pair(first, second), D), D)
    assert_allclose(mean, (1 + D / 2) * loss(BEST))


def test_second_moment_of_the_prediction_map():
    projection = X @ np.linalg.pinv(X)
    mean = expectation(lambda rows: (X @ padded_pinv(rows)).T @ (X @ padded_pinv(rows)), D)
    assert_allclose(mean - projection, D * (np.eye(N) - projection), atol=1e-9)


@pytest.mark.parametrize("keep", [[], [0, 1, 2]])
@pytest.mark.slow
def test_regularized_variance_bound(keep):
    pool = np.random.default_rng(2).standard_normal((60, 6)) * np.geomspace(1, 0.01, 6)
    ridge = 0.5 * np.eye(6)
    sampler = gpuvol.VolumeSampler(pool, lam=0.5, keep=keep, method="regvol")
    assert sampler.effective_dimension < 4
    rows = pool[sampler.sample(4, n_draws=4000, rng=3)]
    mean = np.linalg.inv(rows.mT @ rows + pool[keep].T @ pool[keep] + ridge).mean(axis=0)
    ratios = np.linalg.eigvals(mean @ (pool.T @ pool + ridge)).real
    assert 0.25 * sampler.variance_bound(4) < ratios.max() <= sampler.variance_bound(4)


@pytest.mark.slow
def test_ridge_error_bounds_under_noise():
    rng = np.random.default_rng(4)
    pool = rng.standard_normal((80, 6)) * np.geomspace(1, 0.01, 6)
    truth, size, lam = np.full(6, 0.5), 5, 1 / 1.5  # λ = σ² / ‖w‖², with σ = 1
    sampler = gpuvol.VolumeSampler(pool, lam=lam, method="regvol")
    errors = np.array(
        [
            gpuvol.fit_subset(pool, rows, pool[rows] @ truth + rng.normal(size=size), lam=lam)
            - truth
            for rows in sampler.sample(size, n_draws=2000, rng=rng)
        ]
    )
    dimension = sampler.effective_dimension
    assert sampler.error_bound(size) == pytest.approx(dimension / (size - dimension + 1))
    assert np.square(errors @ pool.T).mean() <= sampler.error_bound(size)
    trace = np.trace(np.linalg.inv(pool.T @ pool + lam * np.eye(6)))
    assert np.square(errors).sum(axis=1).mean() <= 80 * trace / (size - dimension + 1)


def test_duplicate_rows_make_the_loss_identity_a_bound():
    pool, y = np.array([[1.0, 1], [1, 1], [1, 0]]), np.array([1.0, 0, 0])
    draws = gpuvol.volume_sample(pool, 2, n_draws=200, rng=0)
    assert {tuple(rows) for rows in draws} == {(0, 2), (1, 2)}
    assert_allclose([loss(gpuvol.fit_subset(pool, r, y[r]), pool, y) for r in draws], 1)
    assert_allclose(loss(gpuvol.fit_subset(pool, [0, 1, 2], y), pool, y), 0.5)


def test_every_face_of_a_simplex_meets_the_bound_exactly():
    d = 4
    corners = (np.eye(d + 1) - 1 / (d + 1)) @ np.linalg.svd(np.ones((1, d + 1)))[2][1:].T
    y = np.ones(d + 1)
    best = loss(gpuvol.fit_subset(corners, range(d + 1), y), corners, y)
    draws = np.unique(gpuvol.volume_sample(corners, d, n_draws=100, rng=0), axis=0)
    losses = [loss(gpuvol.fit_subset(corners, rows, y[rows]), corners, y) for rows in draws]
    assert_allclose(losses, [(d + 1) * best] * (d + 1))


@pytest.mark.parametrize("method", ["regvol", "sequential", "fastregvol", "forward"])
def test_stacked_identities_are_covered_with_d_rows(method):
    d = 12
    draws = gpuvol.volume_sample(np.tile(np.eye(d), (30, 1)), d, n_draws=20, rng=0, method=method)
    assert (np.sort(draws % d) == np.arange(d)).all()


def test_independent_draws_need_about_d_log_d_rows_to_cover_stacked_identities():
    def share_covered(size):
        rows, _ = gpuvol.leverage_sample(np.tile(np.eye(20), (30, 1)), size, n_draws=400, rng=0)
        return np.mean([len(set(directions)) == 20 for directions in rows % 20])

    assert share_covered(20) == 0
    assert 0.25 < share_covered(round(20 * np.log(20))) < 0.5


def test_leverage_sample_law_and_weights(home):
    scores = gpuvol.leverage_scores(X)
    rows, weights = map(home.get, gpuvol.leverage_sample(home.put(X), 20, n_draws=500, rng=0))
    assert fit_of_counts(np.bincount(rows.ravel()), rows.size * scores / D) > SIGNIFICANCE
    assert_allclose(weights, D / (20 * scores[rows]))


@pytest.mark.slow
def test_leveraged_volume_sampling_is_unbiased_where_leverage_sampling_is_not(home):
    def largest_z_score(sample):
        rows, weights = map(home.get, sample(home.put(X), 5, n_draws=3000, rng=0))
        pairs = zip(rows, weights, strict=True)
        fits = np.array([gpuvol.fit_subset(X, r, Y[r], weights=w) for r, w in pairs])
        return np.abs((fits.mean(axis=0) - BEST) / fits.std(axis=0) * np.sqrt(len(fits))).max()

    assert largest_z_score(gpuvol.leveraged_volume_sample) < 3.5
    assert largest_z_score(gpuvol.leverage_sample) > 4
