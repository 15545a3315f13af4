"""Costs, groups, strata, and the scores of a design. All data is generated."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.selection import choose

X = np.random.default_rng(0).normal(size=(600, 4))
Y = X @ [1, 2, 3, 4] + np.random.default_rng(1).normal(size=600)


def random_problem(rng, n):
    options = {"keep": rng.permutation(n // 2)[: rng.integers(5)]}
    options["exclude"] = n - 1 - rng.permutation(n // 2)[: rng.integers(9)]
    if rng.random() < 0.6:
        options["costs"] = rng.lognormal(size=n).round(1)
        options["budget"] = rng.uniform(0.02, 0.4) * options["costs"].sum()
    if rng.random() < 0.5:
        options["groups"] = rng.integers(10, size=n)
    if rng.random() < 0.6:
        options["strata"], options["at_least"] = rng.geometric(0.5, n), int(rng.integers(1, 4))
    if "costs" not in options or rng.random() < 0.5:
        options["size"] = int(rng.integers(1, 6 if "groups" in options else 20))
    return options


def is_allowed(rows, n, keep, exclude, size=None, costs=None, budget=0, groups=None, **rest):
    groups = np.arange(n) if groups is None else groups
    whole = np.setdiff1d(np.flatnonzero(np.isin(groups, groups[rows])), [*keep, *exclude])
    allowed = np.array_equal(np.sort(rows), whole) and len(set(groups[rows])) <= (size or n)
    if "strata" in rest:
        strata = rest["strata"]
        has = np.bincount(strata[[*rows, *keep]], minlength=99)
        most = np.bincount(np.delete(strata, exclude), minlength=99)
        allowed &= (has >= np.minimum(rest["at_least"], most)).all()
    return allowed and (costs is None or costs[rows].sum() <= budget + 1e-9)


@pytest.mark.parametrize("limit", [2000, 8])
@pytest.mark.filterwarnings("ignore:refining gains")
def test_constraints_hold_in_every_combination(monkeypatch, limit):
    monkeypatch.setattr(choose, "MAX_REFINED_LABELS", limit)
    n, n_met = 80, 0
    for seed in range(90):
        options = random_problem(np.random.default_rng(seed), n)
        groups = options.get("groups", np.arange(n))
        free = np.delete(np.arange(n), [*options["keep"], *options["exclude"]])
        try:
            rows = gpuvol.refined_sample(X[:n], intercept=seed % 3 > 0, rng=seed, **options)
        except ValueError as error:
            assert "strata need" in str(error) or "buys nothing" in str(error)  # noqa: PT017
            if "groups" in options and limit > 8:  # few enough to try every set of them
                sets = (c for k in range(1, 7) for c in itertools.combinations(range(10), k))
                tries = (free[np.isin(groups[free], own)] for own in sets)
                assert not any(is_allowed(own, n, **options) for own in tries if own.size), seed
            continue
        assert is_allowed(rows, n, **options), seed
        for group in set(groups[free]) - set(groups[rows]):  # nothing more would have fitted
            assert not is_allowed([*rows, *free[groups[free] == group]], n, **options), seed
        n_met += 1
    assert n_met > 40


def test_a_budget_buys_more_than_the_cheapest_rows_do():
    costs = np.exp(X[:, 3])
    rows = gpuvol.refined_sample(X, costs=costs, budget=2.5, rng=0)
    cheapest = costs.argsort()[np.sort(costs).cumsum() <= 2.5]
    assert np.ptp(X[rows, 3]) > np.ptp(X[cheapest, 3])
    assert len(rows) > 5
    assert len(gpuvol.refined_sample(X, costs=np.full(600, 0.1), budget=0.3)) == 3


def test_groups_that_differ_are_preferred_to_twins():
    groups = np.arange(600) // 20
    centres = np.zeros((30, 4))
    centres[:4] = 8 * np.eye(4)
    rows = gpuvol.refined_sample(centres[groups] + X / 50, 5, groups=groups, rng=0, ordered=True)
    assert set(groups[rows]) > {0, 1, 2, 3}
    assert np.count_nonzero(np.diff(groups[rows])) == 4


def test_the_shortlist_holds_cheap_rows_and_a_rare_stratum():
    pool, rare = np.random.default_rng(0).normal(size=(300_000, 2)), np.arange(29) * 9999
    strata = np.isin(np.arange(300_000), rare)
    assert strata[gpuvol.refined_sample(pool, 12, strata=strata, at_least=5, rng=0)].sum() == 5
    rows = gpuvol.refined_sample(pool, costs=np.where(strata, 1, 100), budget=20, rng=0)
    assert (len(rows), strata[rows].all()) == (20, True)


def test_the_order_of_picking():
    rows = gpuvol.refined_sample(X, 12, ordered=True, rng=0)
    assert_array_equal(np.sort(rows), gpuvol.refined_sample(X, 12, rng=0))
    assert_array_equal(np.sort(rows[:5]), gpuvol.refined_sample(X, 5, rng=0))


def test_without_an_intercept_sensors_see_every_mode():
    modes = np.sin(np.outer(np.linspace(0, np.pi, 400), np.arange(1, 9)))
    rows = gpuvol.refined_sample(modes, 8, intercept=False, rng=0)
    assert np.linalg.cond(modes[rows]) < 2
    assert gpuvol.refined_sample(modes[:, :1], 1, intercept=False)[0] in (199, 200)


def test_the_estimator_takes_the_same_arrays():
    options = {"costs": np.exp(X[:, 0]), "budget": 60, "groups": np.arange(600) // 4}
    options |= {"strata": pd.Series(list("abc") * 200), "at_least": 4, "exclude": [5]}
    model = gpuvol.VolumeRegressor(random_state=0).fit(X, Y, **options)
    assert is_allowed(model.rows_, 600, keep=[], **options | {"strata": np.arange(600) % 3})
    assert options["costs"][model.rows_].sum() > 58
    assert len(gpuvol.VolumeRegressor(3).fit(X, Y, groups=options["groups"]).rows_) == 12


ONES = np.ones(600)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": np.where(np.arange(600) == 7, -2, 1), "budget": 9}, "row 7 is -2"),
        (
            {"costs": np.where(np.arange(600) == 7, np.nan, 1), "budget": 9, "exclude": [0]},
            "row 7 is blank",
        ),
        ({"costs": 5 * ONES, "budget": 4}, "budget of 4 buys nothing.*costs 5"),
        ({"costs": ONES[1:], "budget": 4}, r"shape \(599,\)"),
        ({"size": 3, "costs": ONES}, "go together"),
        ({"size": 5, "strata": np.arange(600) % 3, "at_least": 2}, "need 6 rows.*size is 5"),
        ({"costs": ONES, "budget": 2, "strata": np.arange(600) % 3}, "cost 3 .*budget is 2"),
        ({"size": 4, "groups": np.arange(600) % 3}, "only 3 groups"),
        ({"size": 1, "groups": ["a"] * 599 + [np.nan]}, "group of row 599 is blank"),
    ],
)
def test_refusals_have_their_numbers(options, message):
    with pytest.raises(ValueError, match=message):
        gpuvol.refined_sample(X, **options)


def test_scores_of_the_example_in_algdesign():
    points = np.array(list(itertools.product([-1, 0, 1], repeat=3)))
    pairs = itertools.combinations_with_replacement(points.T, 2)
    model = np.column_stack([np.ones(27), points, *(a * b for a, b in pairs)])
    scores = gpuvol.design_scores(model, np.flatnonzero(np.abs(points).sum(axis=1) % 2))
    assert_allclose(scores[:3], [0.4630447, 3.22, 9.945833], rtol=1e-6)
    assert scores.g == pytest.approx(0.893, abs=5e-4)


@pytest.mark.parametrize("lam", [0, 2.5])
def test_scores_follow_their_definitions(home, lam):
    rows = [3, 3, 8, 20, 77, 599]
    inverse = np.linalg.inv((X[rows].T @ X[rows] + lam * np.eye(4)) / 6)
    variances = np.einsum("ij,jk,ik->i", X, inverse, X)
    expected = np.linalg.det(inverse) ** -0.25, inverse.trace() / 4, variances.mean()
    scores = gpuvol.design_scores(home.put(X), rows, lam=lam)
    assert_allclose(scores, [*expected, 4 / variances.max()])


def test_scores_of_singular_designs_and_bad_entries():
    for rows in [1, 2], [1, 1, 2, 2, 3]:
        assert gpuvol.design_scores(X, rows) == (0, np.inf, np.inf, 0)
    with pytest.raises(ValueError, match="NaN at row 600"):
        gpuvol.design_scores(np.vstack([X, [np.nan] * 4]), range(9))
