"""Rows drawn independently, each with probability proportional to its leverage."""

from collections.abc import Callable, Iterator
from functools import partial
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from gpuvol.backends.cpu.envelope import Envelope
from gpuvol.protocol import ROWS_CHANGED, Block
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.counter_rng import new_key
from gpuvol.sampling.problem import Problem

_MOST_IDLE_ROUNDS = 100  # in a row, where each gains something at least half the time


class Proposals(NamedTuple):
    positions: Positions
    leverages: Floats
    rows: Floats  # as stored; with no columns unless they were asked for


def rounds(missing: Callable[[], int]) -> Iterator[int]:
    """Yield how much is missing until nothing is. Rejection stalls only if X has changed."""
    before, idle = 0, 0
    while (now := missing()) > 0:
        before, idle = now, idle + 1 if now == before else 0
        if idle > _MOST_IDLE_ROUNDS:
            raise ValueError(ROWS_CHANGED)
        yield now


def _join(earlier: Proposals, later: Proposals) -> Proposals:
    return Proposals._make(map(np.concatenate, zip(earlier, later, strict=True)))


def propose(
    problem: Problem, count: int, rng: np.random.Generator, *, with_rows: bool
) -> Proposals:
    if problem.pool.resident:
        block, rank, envelope = problem.pool.as_block(), problem.frame.order, problem.envelope
        if envelope and 0 < count * envelope.running[-1] / rank < len(envelope.running):
            return _gather(block, *_under_envelope(problem, envelope, count, rng), with_rows)
        leverages, running = problem.leverages(), problem.running_leverage()
        if not 0 < running[-1] < np.inf:
            raise ValueError(ROWS_CHANGED)
        rows = _by_weight(running, count, rng)
        return _gather(block, rows, leverages[rows], with_rows)
    # A Poisson number from each block, shuffled together, is an i.i.d. sequence. So one pass
    # is enough, and no block needs to know the others' total leverage.
    rate = (count + 8 * sqrt(count) + 32) / problem.frame.order
    for _ in range(3):  # falling short even once takes 8 standard deviations
        work = partial(_draw_poisson, problem.whitener, rate, new_key(rng), with_rows)
        found = problem.pool.fold(work, _join)
        if len(found.positions) >= count:
            order = rng.permutation(len(found.positions))[:count]
            return Proposals(found.positions[order], found.leverages[order], found.rows[order])
    raise ValueError(ROWS_CHANGED)


def _draw_poisson(
    whitener: Floats, rate: float, key: int, with_rows: bool, block: Block
) -> Proposals:
    rng = np.random.default_rng([key, block.start])
    leverages = block.leverages(whitener)
    rows = _by_weight(leverages.cumsum(), rng.poisson(rate * leverages.sum()), rng)
    return _gather(block, rows, leverages[rows], with_rows)


def _under_envelope(
    problem: Problem, envelope: Envelope, count: int, rng: np.random.Generator
) -> tuple[Positions, Floats]:
    """Rows and their leverages, by rejection, which reads only the groups that are tried.

    A uniform point under a group's bound falls in one of its rows' leverages, or beyond them all.
    """
    n_rows, (height, running) = problem.pool.n_rows, envelope
    positions: list[int] = []
    leverages: list[float] = []
    for missing in rounds(lambda: count - len(positions)):
        n_tries = ceil((missing + sqrt(missing)) * running[-1] / problem.frame.order)
        points = rng.random(n_tries) * running[-1]
        groups = running.searchsorted(points, side="right")
        rows = groups[:, None] * height + np.arange(height)
        own = np.zeros(rows.shape)
        own[rows < n_rows] = problem.leverages_of(rows[rows < n_rows])
        places = (own.cumsum(axis=1) < (running[groups] - points)[:, None]).sum(axis=1)
        hits = np.flatnonzero(places < height)
        positions.extend(rows[hits, places[hits]].tolist())
        leverages.extend(own[hits, places[hits]].tolist())
    return np.array(positions[:count]), np.array(leverages[:count])


def _by_weight(running: Floats, count: int, rng: np.random.Generator) -> Positions:
    targets = np.sort(rng.random(count)) * running[-1:].sum()  # in order, the search stays in cache
    return rng.permutation(running.searchsorted(targets, side="right"))


def _gather(block: Block, rows: Positions, leverages: Floats, with_rows: bool) -> Proposals:
    values = block.take(rows) if with_rows else np.empty((len(rows), 0))
    return Proposals(block.start + rows, leverages, values)
