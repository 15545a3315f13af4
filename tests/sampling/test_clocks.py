"""Batching changes nothing: given the same clocks, it removes the very rows that the loop does."""

import numpy as np
import pytest
from scipy import stats

from gpuvol.backends.pools import StreamedPool
from gpuvol.backends.readers import ArrayReader
from gpuvol.cpu_kernels.clocks import Clocks, tick_factor
from gpuvol.inputs.problems import make_plan
from gpuvol.inputs.recognize import recognize
from gpuvol.runtime import memory
from gpuvol.runtime.progress import silent
from gpuvol.sampling.fastregvol import schedule
from gpuvol.sampling.fastregvol.draw import alive_when_clocks_stop
from gpuvol.sampling.fastregvol.sweep import sweep
from tests.support.clock_reference import alive_after_clocks


def run_clocks(pool, lam, keep, key, size):
    """Sweep and settle. Return the rows alive when the clocks stop, and the horizon."""
    prepared = make_plan(pool, lam=lam, keep=keep).prepare()
    problem = prepared.problem
    coordinates = prepared.coordinates
    clocks = Clocks(key, problem.keep, small=problem.is_small(1))
    batches = schedule.schedule_for(
        problem.n_candidates, pool.n_columns, size, in_place=pool.resident
    )
    swept = sweep(problem, coordinates, clocks, batches, silent)
    alive = alive_when_clocks_stop(problem, coordinates, clocks, batches, swept, size)
    return alive.tolist(), batches.horizon


def awkward_pool(seed):
    """Heavy tails, and two directions that only a few rows hold."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.standard_t(2, (700, 8)), np.zeros((700, 2))])
    X[rng.choice(700, 5, replace=False), [8, 8, 8, 8, 9]] = 1
    return X


@pytest.mark.parametrize("duration", [0.5, 4.0], ids=["short batches", "long batches"])
@pytest.mark.parametrize(
    ("size", "lam", "keep"), [(10, 0.0, []), (3, 40.0, [1, 5]), (24, 0.0, []), (400, 0.5, [7])]
)
def test_same_rows_as_one_tick_at_a_time(home, monkeypatch, duration, size, lam, keep):
    monkeypatch.setattr(schedule, "_DURATION", duration)
    for key in range(12):
        X = awkward_pool(key)
        alive, horizon = run_clocks(recognize(home.put(X)).pool, lam, keep, key, size)
        assert alive == alive_after_clocks(X, lam, keep, key, horizon, size)


def hard_case(seed):
    """X, λ and the kept rows. By turns: twins, rare directions, and ill-conditioned columns."""
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, (rng.integers(100, 400), rng.integers(3, 9)))
    if seed % 2:
        X = X[rng.integers(12, size=len(X))]
    if seed % 3 == 0:
        X[:, :2] *= rng.random((len(X), 2)) < 0.02
    if seed % 5 == 0:
        X[:, -1] = X[:, -2] + 1e-5 * X[:, -1]
    lam = rng.choice([1e-6, 0.1, 30])
    keep = rng.choice(len(X), rng.integers(4), replace=False).tolist()
    return X, lam, keep


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 300), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize("streamed", [False, True])
def test_rounds_agree_with_the_serial_walk(home, monkeypatch, streamed, seeds):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 4000)
    for seed in seeds[::7] if home.is_plain or home.xp is not np else seeds:
        monkeypatch.setattr(schedule, "_DURATION", [0.3, 1.4, 4][seed % 7 % 3])
        X, lam, keep = hard_case(seed)
        size = len(X) // 2 if seed % 4 == 0 else 2
        pool = recognize(home.put(X)).pool
        if streamed:
            pool = StreamedPool(ArrayReader(X), type(pool.as_block()))
        alive, horizon = run_clocks(pool, lam, keep, seed, size)
        assert alive == alive_after_clocks(X, lam, keep, seed, horizon, size), seed


def test_clocks_are_uniform_and_independent():
    rows = np.arange(40_000)
    clocks = Clocks(1, rows[:0])
    neighbour = Clocks(2, rows[:0])
    first = clocks.first_ticks_of(rows)
    odds = clocks.first_odds(rows)
    second = [tick_factor(1, row, 1) for row in rows]
    for other in (odds / (1 + odds), second, np.roll(first, 1), neighbour.first_ticks_of(rows)):
        counts = np.histogram2d(first, other, bins=20, range=[(0, 1), (0, 1)])[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4
