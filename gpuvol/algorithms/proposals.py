"""Rows drawn independently, each with probability proportional to its leverage."""

from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from gpuvol.algorithms.problem import Problem
from gpuvol.backends.protocol import Block
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.counter_rng import new_key


class Proposals(NamedTuple):
    positions: Positions
    leverages: Floats
    rows: Floats  # as stored; with no columns unless they were asked for


def _join(earlier: Proposals, later: Proposals) -> Proposals:
    return Proposals._make(map(np.concatenate, zip(earlier, later, strict=True)))


def propose(
    problem: Problem, count: int, rng: np.random.Generator, *, with_rows: bool
) -> Proposals:
    if problem.pool.resident:
        block, leverages = problem.pool.as_block(), problem.leverages()
        return _draw(block, leverages, problem.running_leverage(), count, rng, with_rows)
    # A Poisson number from each block, shuffled together, is an i.i.d. sequence. So one pass
    # is enough, and no block needs to know the others' total leverage.
    rate = (count + 8 * sqrt(count) + 32) / problem.frame.order
    while True:
        work = partial(_draw_poisson, problem.whitener, rate, new_key(rng), with_rows)
        found = problem.pool.fold(work, _join)
        if len(found.positions) >= count:
            order = rng.permutation(len(found.positions))[:count]
            return Proposals(found.positions[order], found.leverages[order], found.rows[order])


def _draw_poisson(
    whitener: Floats, rate: float, key: int, with_rows: bool, block: Block
) -> Proposals:
    rng = np.random.default_rng([key, block.start])
    leverages = block.leverages(whitener)
    count = rng.poisson(rate * leverages.sum())
    return _draw(block, leverages, leverages.cumsum(), count, rng, with_rows)


def _draw(
    block: Block,
    leverages: Floats,
    running: Floats,
    count: int,
    rng: np.random.Generator,
    with_rows: bool,
) -> Proposals:
    targets = np.sort(rng.random(count)) * running[-1:].sum()  # in order, the search stays in cache
    rows = rng.permutation(running.searchsorted(targets, side="right"))
    values = block.take(rows) if with_rows else np.empty((count, 0))
    return Proposals(block.start + rows, leverages[rows], values)
