"""Every prefix of an ordered draw follows the exact law of its own size."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpuvol
from tests.support.laws import SEVEN, SIGNIFICANCE, SKEWED, Case

OPTIONS = {
    "plain": ({}, 3),
    "ridge": ({"lam": 2.0}, 1),
    "kept row": ({"kept": [[1, 1, 1]]}, 2),
    "unpenalized column": ({"lam": np.array([0, 3.0, 0.5])}, 1),
}


def p_of_prefix(draws, case):
    return case.p_value(np.sort(draws[:, : case.size]))


@pytest.mark.parametrize("name", OPTIONS)
def test_prefixes(home, name):
    options, least = OPTIONS[name]
    whole = Case(SEVEN, 6, **options)
    prefixes = [Case(SEVEN, size, **options) for size in range(least, 7)]
    if "lam" not in options:
        # Shorter prefixes follow the law of a vanishing ridge.
        prefixes += [Case(SEVEN, size, lam=1e-30, **options) for size in range(1, least)]

    def least_p_value(draws):
        return min(p_of_prefix(draws, prefix) for prefix in prefixes)

    sample = partial(gpuvol.volume_sample, size=6, **whole.options, ordered=True, rng=0)
    home.check_law(sample, whole.X, least_p_value, n_draws=400)


@pytest.mark.parametrize("method", ["regvol", "sequential", "fastregvol"])
def test_prefixes_of_a_long_draw(method):
    whole = Case(SKEWED, 40, copies=[60, 6, 2], lam=3.0)
    sampler = gpuvol.VolumeSampler(whole.X, lam=3.0, method=method)
    draws = sampler.sample(40, n_draws=300, ordered=True, rng=0)
    assert_array_equal(np.sort(draws), sampler.sample(40, n_draws=300, rng=0))
    for size in 2, 15:
        assert p_of_prefix(draws, Case(SKEWED, size, copies=[60, 6, 2], lam=3.0)) > SIGNIFICANCE


@pytest.mark.parametrize("lam", [0.0, 2.0])
def test_a_sorted_or_a_shuffled_draw_would_be_noticed(lam):
    draws = gpuvol.volume_sample(Case(SEVEN, 6).X, 6, lam=lam, n_draws=400, rng=0)
    for wrong in draws, np.random.default_rng(0).permuted(draws, axis=1):
        assert p_of_prefix(wrong, Case(SEVEN, 3, lam=lam)) < SIGNIFICANCE


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
@pytest.mark.parametrize("lam", [0, 1])
@pytest.mark.parametrize(
    "form",
    [
        lambda X: X * [1e-150, 1, 1e150],
        lambda X: np.column_stack([X, X]),
        lambda X: np.tile(X, 30),
        np.zeros_like,
    ],
)
def test_awkward_columns_and_excluded_rows(form, lam):
    X = form(np.random.default_rng(0).normal(size=(30, 3)))
    options = {"lam": lam, "exclude": [0, 7], "keep": [3], "rng": 0}
    rows = gpuvol.volume_sample(X, 9, ordered=True, **options)
    assert_array_equal(np.sort(rows), gpuvol.volume_sample(X, 9, **options))
