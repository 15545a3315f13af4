"""Every method, on every backend, draws from the exact law."""

import numpy as np
import pytest

import gpuvol
from tests.support.laws import ALL_SUBSETS, BATCHED, SEVEN, SIGNIFICANCE, SKEWED, Case

CASES = ALL_SUBSETS | {f"batched: {name}": case for name, case in BATCHED.items()}
PAIRS = [
    (name, method)
    for name, case in CASES.items()
    for method in ("regvol", "sequential", "fastregvol", "forward")
    if method != "forward" or not (np.any(case.lam) or len(case.kept))
]


@pytest.mark.parametrize(("name", "method"), PAIRS)
@pytest.mark.slow
def test_law(home, name, method):
    if method == "regvol" and name.startswith("batched") and home.n_draws < 1000:
        pytest.skip("RegVol has no batches, and the harness is slow; its other cases run there")
    case = CASES[name]
    draws = gpuvol.volume_sample(
        home.put(case.X), case.size, **case.options, method=method, n_draws=home.n_draws, rng=1
    )
    assert case.p_value(home.get(draws)) > SIGNIFICANCE


@pytest.mark.parametrize("method", ["auto", "regvol", "sequential", "fastregvol"])
@pytest.mark.slow
def test_dependent_columns_are_sampled_in_their_span(home, method):
    case = BATCHED["few heavy rows"]
    X = np.column_stack([case.X, case.X @ [2, -1], np.zeros(len(case.X))])
    with pytest.warns(UserWarning, match="rank 2") as caught:
        draws = gpuvol.volume_sample(home.put(X), 4, method=method, n_draws=home.n_draws, rng=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert case.p_value(home.get(draws)) > SIGNIFICANCE


def test_polynomial_case_is_as_ill_conditioned_as_claimed():
    X = ALL_SUBSETS["degree 10"].X
    assert np.linalg.cond(X / np.linalg.norm(X, axis=0)) > 1e9


@pytest.mark.slow
def test_a_draw_from_a_draw_is_a_draw():
    case, rng = Case(SEVEN, 2, lam=0.5), np.random.default_rng(3)
    first = gpuvol.volume_sample(case.X, 5, lam=0.5, n_draws=1500, rng=rng)
    second = [rows[gpuvol.volume_sample(case.X[rows], 2, lam=0.5, rng=rng)] for rows in first]
    assert case.p_value(np.array(second)) > SIGNIFICANCE


def batched_by_hand(case, rng, *, stale, replace):
    """FastRegVol in batches of half the rows, with either of two tempting mistakes."""
    X, alive = case.X, np.ones(len(case.X), dtype=bool)
    gram = X.T @ X + case.lam * np.eye(X.shape[1])
    while alive.sum() > case.size:
        Z = np.linalg.inv(gram)
        for row in rng.choice(np.flatnonzero(alive), alive.sum() // 2, replace=replace):
            if alive[row] and alive.sum() > case.size and rng.random() > X[row] @ Z @ X[row]:
                alive[row] = False
                gram -= np.outer(X[row], X[row])
                Z = Z if stale else np.linalg.inv(gram)
    return np.flatnonzero(alive)


@pytest.mark.parametrize(
    ("stale", "replace", "exact"),
    [(True, True, False), (False, False, False), (False, True, True)],
    ids=["judged against a stale Z", "drawn without replacement", "neither mistake"],
)
@pytest.mark.slow
def test_the_law_test_catches_wrong_batching(stale, replace, exact):
    case, rng = Case(SKEWED, 4, copies=[30, 6, 2], lam=1.0), np.random.default_rng(4)
    draws = [batched_by_hand(case, rng, stale=stale, replace=replace) for _ in range(4000)]
    p_value = case.p_value(np.array(draws))
    assert p_value > SIGNIFICANCE if exact else p_value < 1e-8


def test_the_law_test_catches_a_wrong_lam():
    case = BATCHED["few heavy rows, ridge"]
    draws = gpuvol.volume_sample(case.X, case.size, lam=0.0, n_draws=1500, rng=5)
    assert case.p_value(draws) < 1e-8
