"""Batching changes nothing: given the same clocks, it removes the very rows that the loop does."""

import numpy as np
import pytest
from scipy import stats

from gpuvol.inputs.given import recognize
from gpuvol.inputs.problems import plan_for
from gpuvol.runtime.clocks import Clocks, tick_factor
from gpuvol.runtime.progress import silent
from gpuvol.sampling.batched import schedule
from gpuvol.sampling.batched.sweep import sweep
from gpuvol.sampling.fastregvol import alive_when_clocks_stop
from tests.support.clock_reference import alive_after_clocks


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
        prepared = plan_for(recognize(home.put(X)).pool, lam=lam, keep=keep).prepare()
        problem, clocks = prepared.problem, Clocks(key, prepared.problem.keep)
        plan = schedule.schedule_for(problem.n_candidates, X.shape[1], size, in_place=True)
        swept = sweep(problem.pool, prepared.coordinates, clocks, plan, silent)
        alive = alive_when_clocks_stop(problem, prepared.coordinates, clocks, plan, swept, size)
        assert alive.tolist() == alive_after_clocks(X, lam, keep, key, plan.horizon, size)


def test_clocks_are_uniform_and_independent():
    rows = np.arange(40_000)
    clocks, neighbour = Clocks(1, rows[:0]), Clocks(2, rows[:0])
    first, odds = clocks.first_ticks_of(rows), clocks.first_odds(rows)
    second = [tick_factor(1, row, 1) for row in rows]
    for other in (odds / (1 + odds), second, np.roll(first, 1), neighbour.first_ticks_of(rows)):
        counts = np.histogram2d(first, other, bins=20, range=[(0, 1), (0, 1)])[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4
