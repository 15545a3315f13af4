"""Forward sampling from one pass, where bounds on panels of rows stand in for their leverages."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest

import gpuvol
from gpuvol.cpu_kernels.dense import DenseMatrix
from gpuvol.evaluation.generated import generated_pool
from tests.support.laws import SIGNIFICANCE, fit_of_counts

N_ROWS = 250_001  # This leaves the last panel ragged.


def with_outliers(X):
    X[[1, -1]] *= 1000
    return X


POOLS = {
    "heavy tails": lambda X: X,
    "sorted by length": lambda X: X[np.argsort(np.square(X).sum(axis=1))],
    "outliers that the pilot misses": with_outliers,
    "a dependent column": lambda X: np.column_stack([X, X[:, 0] - X[:, 1]]),
    "a column of zeros": lambda X: np.insert(X, 1, 0, axis=1),
    "squares that underflow in float32": lambda X: (
        X * np.r_[1e-30, [1] * (X.shape[1] - 1)]
    ).astype("f4"),
    "float32 in Fortran order": lambda X: np.asfortranarray(X, dtype=np.float32),
}


@pytest.mark.filterwarnings("ignore:.*linearly dependent")
@pytest.mark.parametrize("shape", [(N_ROWS, 3), (70_001, 50)])
@pytest.mark.parametrize("name", POOLS)
def test_the_bounds_hold(name, shape):
    X = POOLS[name](generated_pool(*shape))
    sampler = gpuvol.VolumeSampler(X)
    height, running, _ = sampler._prepared.leverages.envelope
    leverages = np.square(X @ sampler._prepared.whitener).sum(axis=1)
    assert leverages.sum() == pytest.approx(shape[1], rel=1e-5)
    sums = np.add.reduceat(leverages, range(0, len(X), height))
    assert np.all(np.diff(running, prepend=0) >= sums)
    if name in ("heavy tails", "a dependent column", "a column of zeros"):
        assert running[-1] < 2 * shape[1]


def p_value_of_pairs(sampler_of):
    """Test draws of 2 rows from four kinds, one of them a single row in the ragged panel."""
    kinds = np.array([[1, 0.25], [-1, 2], [40, 30], [150, -300]])
    copies = np.array([N_ROWS - 50_201, 50_000, 200, 1])
    labels = np.repeat(range(4), copies)
    np.random.default_rng(0).shuffle(labels[:-1])
    sampler = sampler_of(kinds[labels])
    rng = np.random.default_rng(1)
    draws = np.vstack([sampler.sample(2, n_draws=200, rng=rng) for _ in range(50)])
    seen = Counter(map(tuple, np.sort(labels[draws])))
    pairs = list(combinations(range(4), 2))
    volumes = np.array(
        [copies[i] * copies[j] * np.linalg.det(kinds[[i, j]]) ** 2 for i, j in pairs]
    )
    observed = np.array([seen[pair] for pair in pairs])
    assert observed.sum() == len(draws)
    return fit_of_counts(observed, len(draws) * volumes / volumes.sum())


def test_law():
    assert p_value_of_pairs(gpuvol.VolumeSampler) > SIGNIFICANCE


def test_the_law_test_catches_bounds_that_are_too_low():
    def careless(X):
        sampler = gpuvol.VolumeSampler(X)
        sampler._prepared.leverages.envelope.running[:] *= 0.3
        return sampler

    assert p_value_of_pairs(careless) < 1e-8


def test_a_draw_reads_few_rows_twice(monkeypatch):
    X = generated_pool(N_ROWS, 10)
    counts = []
    leverages = DenseMatrix.leverages

    def counting_leverages(self, rows, *arguments):
        counts.append(len(rows))
        return leverages(self, rows, *arguments)

    monkeypatch.setattr(DenseMatrix, "leverages", counting_leverages)
    gpuvol.volume_sample(X, 10, rng=0)
    assert 0 < sum(counts) < N_ROWS / 10


def test_what_a_sampler_remembers_does_not_change_its_rows():
    X = generated_pool(N_ROWS, 4)
    sampler = gpuvol.VolumeSampler(X)
    rows = gpuvol.volume_sample(X, 9, rng=0)
    assert np.array_equal(sampler.sample(9, rng=0), rows)
    scores = sampler.leverage_scores()
    assert np.array_equal(sampler.sample(9, rng=0), rows)
    rows, weights = gpuvol.leverage_sample(X, 9, rng=0)
    assert np.allclose(weights, 4 / (9 * scores[rows]))


@pytest.mark.parametrize("row", [0, 1], ids=["in the pilot", "outside it"])
def test_nan_is_still_located(row):
    X = generated_pool(N_ROWS, 3)
    X[row, 2] = np.nan
    with pytest.raises(ValueError, match=f"NaN at row {row}, column 2"):
        gpuvol.volume_sample(X, 3)


def test_a_direction_that_the_pilot_misses_is_drawn():
    X = generated_pool(N_ROWS, 3)
    X[:, 1] = np.arange(N_ROWS) == 7
    assert 7 in gpuvol.volume_sample(X, 3, rng=0)
