"""The rows' leverages, and rows drawn independently in proportion to them."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from math import ceil, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from gpuvol.protocol import Block, Envelope, Pool, Weights
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.clocks import new_key
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.wording import ROWS_CHANGED

_MOST_IDLE_ROUNDS = 100  # in a row, where each gains something at least half the time


class Proposals(NamedTuple):
    positions: Positions
    weights: Floats  # the leverages, or the upper bounds by which the rows were drawn instead
    rows: Floats  # as stored; with no columns unless they were asked for


def rounds(missing: Callable[[], int]) -> Iterator[int]:
    """Yield how much is missing until nothing is. Rejection stalls only if X has changed."""
    before, idle = 0, 0
    while (now := missing()) > 0:
        before, idle = now, idle + 1 if now == before else 0
        if idle > _MOST_IDLE_ROUNDS:
            raise ValueError(ROWS_CHANGED)
        yield now


class Leverages(Protocol):
    """Whatever it remembers saves time, and never changes a result."""

    margin: float  # standard deviations more than expected that are worth asking for at once
    room: int  # the most bytes of proposals to ask for at once

    @property
    def block(self) -> Block | None:
        """Where rows can be fetched at no extra cost, so that proposals need not bring them."""

    @property
    def of_all_rows(self) -> Floats:
        """The caller must not change these."""

    def propose(
        self, count: int, rng: np.random.Generator, *, with_rows: bool, exact: bool
    ) -> Proposals:
        """Unless `exact`, upper bounds may stand in for the leverages, with more rows to match."""


class LeveragesInPlace:
    margin, room = 1.0, BLOCK_BYTES // 2  # asking again is cheap

    def __init__(
        self, block: Block, whitener: Floats, envelope: Envelope | None, *, may_bound: bool
    ) -> None:
        self.block, self._whitener, self.envelope = block, whitener, envelope
        self._may_bound, self._n_computed = may_bound, 0
        self._weights: dict[bool, Weights] = {}

    @cached_property
    def of_all_rows(self) -> Floats:
        self._n_computed += self.block.shape[0]
        return self.block.leverages(self._whitener)

    def propose(
        self, count: int, rng: np.random.Generator, *, with_rows: bool, exact: bool
    ) -> Proposals:
        rank, envelope = self._whitener.shape[1], self.envelope
        if envelope and 0 < count * envelope.running[-1] / rank < len(envelope.running):
            return _gather(self.block, *self._under(envelope, count, rng), with_rows)
        if (exact := exact or not self._may_bound) not in self._weights:
            self._weights[exact] = self.block.weights(self._whitener, exact=exact)
        weights = self._weights[exact]
        if not exact and rank < weights.total < np.inf:
            count = round(count * weights.total / rank)
        return _gather(self.block, *_by_weight(weights, count, rng), with_rows)

    def _of(self, rows: Positions) -> Floats:
        """Once as many have been computed as there are rows, all are remembered."""
        self._n_computed += len(rows)
        if self._n_computed < self.block.shape[0]:
            return self.block.leverages(self._whitener, rows)
        return self.of_all_rows[rows]

    def _under(
        self, envelope: Envelope, count: int, rng: np.random.Generator
    ) -> tuple[Positions, Floats]:
        """Rows and their leverages, by rejection, which reads only the runs that are tried.

        A uniform point under a run's bound falls in one of its rows' leverages, or beyond them all.
        """
        n_rows, (height, running) = self.block.shape[0], envelope
        positions: list[int] = []
        leverages: list[float] = []
        for missing in rounds(lambda: count - len(positions)):
            n_tries = ceil((missing + sqrt(missing)) * running[-1] / self._whitener.shape[1])
            points = rng.random(n_tries) * running[-1]
            runs = running.searchsorted(points, side="right")
            rows = runs[:, None] * height + np.arange(height)
            own = np.zeros(rows.shape)
            own[rows < n_rows] = self._of(rows[rows < n_rows])
            places = (own.cumsum(axis=1) < (running[runs] - points)[:, None]).sum(axis=1)
            hits = np.flatnonzero(places < height)
            positions.extend(rows[hits, places[hits]].tolist())
            leverages.extend(own[hits, places[hits]].tolist())
        return np.array(positions[:count]), np.array(leverages[:count])


class LeveragesByPass:
    margin, room = 24.0, 4 * BLOCK_BYTES  # asking again takes a whole pass
    block = None

    def __init__(self, pool: Pool, whitener: Floats, *, may_bound: bool) -> None:
        self._pool, self._whitener, self._may_bound = pool, whitener, may_bound

    @cached_property
    def of_all_rows(self) -> Floats:
        whitener = self._whitener
        return np.concatenate(self._pool.fold(lambda b: [b.leverages(whitener)], list.__add__))

    def propose(
        self, count: int, rng: np.random.Generator, *, with_rows: bool, exact: bool
    ) -> Proposals:
        # A Poisson number from each block, shuffled together, is an i.i.d. sequence. So one pass
        # is enough, and no block needs to know the others' total leverage.
        rate = (count + 8 * sqrt(count) + 32) / self._whitener.shape[1]
        for _ in range(3):  # falling short even once takes 8 standard deviations
            work = partial(
                _draw_poisson,
                self._whitener,
                rate,
                new_key(rng),
                with_rows,
                exact or not self._may_bound,
            )
            found = self._pool.fold(work, _join)
            if len(found.positions) >= count:
                order = rng.permutation(len(found.positions))[: count if exact else None]
                return Proposals._make(part[order] for part in found)
        raise ValueError(ROWS_CHANGED)


def _join(earlier: Proposals, later: Proposals) -> Proposals:
    return Proposals._make(map(np.concatenate, zip(earlier, later, strict=True)))


def _draw_poisson(
    whitener: Floats, rate: float, key: int, with_rows: bool, exact: bool, block: Block
) -> Proposals:
    rng = np.random.default_rng([key, block.start])
    weights = block.weights(whitener, exact=exact)
    return _gather(block, *_by_weight(weights, rng.poisson(rate * weights.total), rng), with_rows)


def _by_weight(weights: Weights, count: int, rng: np.random.Generator) -> tuple[Positions, Floats]:
    if not count:
        return NO_ROWS, np.empty(0)
    if not 0 < weights.total < np.inf:
        raise ValueError(ROWS_CHANGED)
    rows, own = weights.at(np.sort(rng.random(count)) * weights.total)  # a sorted search is quick
    order = rng.permutation(count)
    return rows[order], own[order]


def _gather(block: Block, rows: Positions, leverages: Floats, with_rows: bool) -> Proposals:
    values = block.take(rows) if with_rows else np.empty((len(rows), 0))
    return Proposals(block.start + rows, leverages, values)
