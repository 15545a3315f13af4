"""The rows' leverages, and rows drawn independently in proportion to them."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from math import ceil, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from gpuvol.protocol import Block, Envelope, Pool
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.counter_rng import new_key
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.wording import ROWS_CHANGED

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


class Leverages(Protocol):
    """Whatever it remembers saves time, and never changes a result."""

    margin: float  # standard deviations more than expected that are worth asking for at once
    room: int  # the most bytes of proposals to ask for at once

    @property
    def of_all_rows(self) -> Floats:
        """The caller must not change these."""

    def propose(self, count: int, rng: np.random.Generator, *, with_rows: bool) -> Proposals: ...


class LeveragesInPlace:
    margin, room = 1.0, BLOCK_BYTES // 2  # asking again is cheap

    def __init__(self, block: Block, whitener: Floats, envelope: Envelope | None) -> None:
        self._block, self._whitener, self.envelope = block, whitener, envelope
        self._n_computed = 0

    @cached_property
    def of_all_rows(self) -> Floats:
        self._n_computed += self._block.shape[0]
        return self._block.leverages(self._whitener)

    @cached_property
    def _running(self) -> Floats:
        return self.of_all_rows.cumsum()

    def propose(self, count: int, rng: np.random.Generator, *, with_rows: bool) -> Proposals:
        rank, envelope = self._whitener.shape[1], self.envelope
        if envelope and 0 < count * envelope.running[-1] / rank < len(envelope.running):
            return _gather(self._block, *self._under(envelope, count, rng), with_rows)
        if not 0 < self._running[-1] < np.inf:
            raise ValueError(ROWS_CHANGED)
        rows = _by_weight(self._running, count, rng)
        return _gather(self._block, rows, self.of_all_rows[rows], with_rows)

    def _of(self, rows: Positions) -> Floats:
        """Once as many have been computed as there are rows, all are remembered."""
        self._n_computed += len(rows)
        if self._n_computed < self._block.shape[0]:
            return self._block.leverages(self._whitener, rows)
        return self.of_all_rows[rows]

    def _under(
        self, envelope: Envelope, count: int, rng: np.random.Generator
    ) -> tuple[Positions, Floats]:
        """Rows and their leverages, by rejection, which reads only the runs that are tried.

        A uniform point under a run's bound falls in one of its rows' leverages, or beyond them all.
        """
        n_rows, (height, running) = self._block.shape[0], envelope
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

    def __init__(self, pool: Pool, whitener: Floats) -> None:
        self._pool, self._whitener = pool, whitener

    @cached_property
    def of_all_rows(self) -> Floats:
        whitener = self._whitener
        return np.concatenate(self._pool.fold(lambda b: [b.leverages(whitener)], list.__add__))

    def propose(self, count: int, rng: np.random.Generator, *, with_rows: bool) -> Proposals:
        # A Poisson number from each block, shuffled together, is an i.i.d. sequence. So one pass
        # is enough, and no block needs to know the others' total leverage.
        rate = (count + 8 * sqrt(count) + 32) / self._whitener.shape[1]
        for _ in range(3):  # falling short even once takes 8 standard deviations
            work = partial(_draw_poisson, self._whitener, rate, new_key(rng), with_rows)
            found = self._pool.fold(work, _join)
            if len(found.positions) >= count:
                order = rng.permutation(len(found.positions))[:count]
                return Proposals._make(part[order] for part in found)
        raise ValueError(ROWS_CHANGED)


def _join(earlier: Proposals, later: Proposals) -> Proposals:
    return Proposals._make(map(np.concatenate, zip(earlier, later, strict=True)))


def _draw_poisson(
    whitener: Floats, rate: float, key: int, with_rows: bool, block: Block
) -> Proposals:
    rng = np.random.default_rng([key, block.start])
    leverages = block.leverages(whitener)
    rows = _by_weight(leverages.cumsum(), rng.poisson(rate * leverages.sum()), rng)
    return _gather(block, rows, leverages[rows], with_rows)


def _by_weight(running: Floats, count: int, rng: np.random.Generator) -> Positions:
    targets = np.sort(rng.random(count)) * running[-1:].sum()  # in order, the search stays in cache
    return rng.permutation(running.searchsorted(targets, side="right"))


def _gather(block: Block, rows: Positions, leverages: Floats, with_rows: bool) -> Proposals:
    values = block.take(rows) if with_rows else np.empty((len(rows), 0))
    return Proposals(block.start + rows, leverages, values)
