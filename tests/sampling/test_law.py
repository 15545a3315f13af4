"""Every method, on every backend, draws from the exact law.

Draws are counted once for each case and each path through the code. Where a seed must give the rows
of a counted test, the rows are compared instead, which is quicker and notices a smaller error.
"""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpuvol
from tests.support.laws import (
    ALL_SUBSETS,
    BATCHED,
    SEVEN,
    SIGNIFICANCE,
    SKEWED,
    Case,
    fit_of_counts,
    sampler_of,
)

N_COUNTED = 1500
N_COMPARED = 50

CASES = ALL_SUBSETS | {f"batched: {name}": case for name, case in BATCHED.items()}
PAIRS = [
    (name, method)
    for name, case in CASES.items()
    for method in ("regvol", "sequential", "fastregvol", "forward")
    if method != "forward" or case.is_plain
]


@pytest.mark.parametrize(("name", "method"), PAIRS)
@pytest.mark.slow
def test_law(home, name, method):
    case = CASES[name]
    sample = sampler_of(case, method)
    if method == "fastregvol" and name in ALL_SUBSETS and home.xp is np:
        # These pools are too small for batches, so fastregvol is the sequential loop.
        expected = sampler_of(case, "sequential")(case.X, n_draws=N_COMPARED)
        assert_array_equal(sample(case.X, n_draws=N_COMPARED), expected)
    else:
        home.check_law(sample, case.X, case.p_value, n_draws=N_COUNTED)


@pytest.mark.parametrize("method", ["auto", "regvol", "sequential", "fastregvol"])
@pytest.mark.slow
def test_dependent_columns_are_sampled_in_their_span(home, method):
    case = BATCHED["few heavy rows"]
    X = np.column_stack([case.X, case.X @ [2, -1], np.zeros(len(case.X))])
    sample = sampler_of(case, method)

    def sample_with_warning(X, n_draws):
        with pytest.warns(UserWarning, match="rank 2") as caught:
            draws = sample(X, n_draws=n_draws)
        assert [warning.filename for warning in caught] == [__file__]
        return draws

    if method != "auto" and home.xp is np:
        # The reverse methods see only leverages, which the further columns do not change.
        expected = sample(case.X, n_draws=N_COMPARED)
        assert_array_equal(sample_with_warning(X, N_COMPARED), expected)
    else:
        home.check_law(sample_with_warning, X, case.p_value, n_draws=N_COUNTED)


def test_polynomial_case_is_as_ill_conditioned_as_claimed():
    X = ALL_SUBSETS["degree 10"].X
    assert np.linalg.cond(X / np.linalg.norm(X, axis=0)) > 1e9


@pytest.mark.slow
def test_a_draw_from_a_draw_is_a_draw():
    case = Case(SEVEN, 2, lam=0.5)
    sample = partial(gpuvol.volume_sample, lam=0.5, method="regvol", rng=np.random.default_rng(3))
    first_draws = sample(case.X, 5, n_draws=N_COUNTED)
    subsets, counts = np.unique(first_draws, axis=0, return_counts=True)
    second_draws = [
        rows[sample(case.X[rows], 2, n_draws=count)]
        for rows, count in zip(subsets, counts, strict=True)
    ]
    assert case.p_value(np.concatenate(second_draws)) > SIGNIFICANCE


def batched_by_hand(case, n_draws, rng, *, stale, replace):
    """FastRegVol in batches of half the rows, with either of two tempting mistakes.

    All draws advance together, and one that has no trial left in its batch waits for the others.
    """
    X = case.X
    ridge = case.lam * np.eye(X.shape[1])
    outer_products = X[:, :, None] * X[:, None, :]
    alive = np.ones((n_draws, len(X)), dtype=bool)
    draws = np.arange(n_draws)

    def current_z():
        return np.linalg.inv(np.tensordot(alive, outer_products, axes=1) + ridge)

    while alive.sum(axis=1).max() > case.size:
        n_alive = alive.sum(axis=1)
        # Each draw's rows alive come first, in random order.
        shuffled = np.argsort(np.where(alive, rng.random(alive.shape), np.inf), axis=1)
        Z = current_z()
        for trial in range(n_alive.max() // 2):
            rows = shuffled[draws, rng.integers(n_alive) if replace else trial]
            leverages = np.einsum("ki,kij,kj->k", X[rows], Z, X[rows])
            is_tried = (trial < n_alive // 2) & (alive.sum(axis=1) > case.size)
            is_removed = is_tried & (rng.random(n_draws) > leverages)
            alive[draws[is_removed], rows[is_removed]] = False
            if not stale:
                Z = current_z()
    return np.nonzero(alive)[1].reshape(n_draws, case.size)


@pytest.mark.parametrize(
    ("stale", "replace", "exact"),
    [(True, True, False), (False, False, False), (False, True, True)],
    ids=["judged against a stale Z", "drawn without replacement", "neither mistake"],
)
@pytest.mark.slow
def test_the_law_test_catches_wrong_batching(stale, replace, exact):
    case = Case(SKEWED, 4, copies=[30, 6, 2], lam=1.0)
    draws = batched_by_hand(case, 4000, np.random.default_rng(4), stale=stale, replace=replace)
    if exact:
        assert case.p_value(draws) > SIGNIFICANCE
    else:
        assert case.p_value(draws) < 1e-8


@pytest.mark.parametrize("expected", [[100], [3, 3, 3], [1, 2, 997]])
def test_counts_that_merge_into_one_cell_are_refused(expected):
    with pytest.raises(ValueError, match="one cell"):
        fit_of_counts(expected[::-1], expected)


def test_the_law_test_catches_a_wrong_lam():
    case = BATCHED["few heavy rows, ridge"]
    draws = gpuvol.volume_sample(case.X, case.size, lam=0.0, n_draws=N_COUNTED, rng=5)
    assert case.p_value(draws) < 1e-8
