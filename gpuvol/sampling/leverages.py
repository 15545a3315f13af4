"""The rows' leverages, and *proposals*: rows drawn independently in proportion to them.

`Leverages` is what forward sampling and leverage sampling ask for. `LeveragesInPlace` implements it
for a pool that is one block, and `LeveragesByPass` for a pool that can only be read in passes.

Rows are often drawn by upper bounds on their leverages, and *thinned*: each is kept with the chance
leverage / bound. A *panel* is a few consecutive rows, and an *envelope* bounds each panel's
summed leverage.
"""

import operator
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from math import ceil, log, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from gpuvol.cpu_kernels.clocks import new_key
from gpuvol.linalg.float32_bounds import Bound
from gpuvol.protocol import Block, Envelope, Pool, Weights
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.wording import ROWS_CHANGED

# Each round gains something at least half the time, so this many idle ones on end never happen.
_MAX_IDLE_ROUNDS = 100
_MAX_PASSES = 3  # A pass falls short of its count only by 8 standard deviations.
_ROUNDING_MARGIN = 1e-6  # An envelope grows by this share, to cover its own rounding.

# These change only the speed.
_THIN_FROM = 1.5  # Bounds that are looser than this are thinned before their rows are copied.
_CHECKS_PER_UNCOPIED_ROW = 0.4  # The caller checks such a row against part of the whitener only.


class Proposals(NamedTuple):
    """k rows that were drawn independently, in random order."""

    positions: Positions  # (k,)
    weights: Floats  # (k,), the leverages, or the upper bounds by which the rows were drawn instead
    rows: Floats  # (k, d) as stored, or (k, 0) unless they were asked for


def rounds(count_missing: Callable[[], int]) -> Iterator[int]:
    """Drive a rejection loop: yield how much is missing, until nothing is.

    Raise ValueError if the loop stalls, which it does only if X has changed.
    """
    n_missing = count_missing()
    n_idle_rounds = 0
    while n_missing > 0:
        yield n_missing
        n_missing_before = n_missing
        n_missing = count_missing()
        n_idle_rounds = n_idle_rounds + 1 if n_missing == n_missing_before else 0
        if n_idle_rounds > _MAX_IDLE_ROUNDS:
            raise ValueError(ROWS_CHANGED)


class Leverages(Protocol):
    """The leverages of a pool. Whatever this remembers saves time, and never changes a result."""

    margin: float  # It is worth asking for this many standard deviations more than are expected.
    max_bytes: int  # No more than this should be asked for in one call of `propose`.

    @property
    def block(self) -> Block | None:
        """A block from which rows can be fetched at no extra cost, if there is one."""

    @property
    def of_all_rows(self) -> Floats:
        """The leverage of each row, as (n,). The caller must not change this array."""

    def propose(
        self, count: int, rng: np.random.Generator, *, with_rows: bool, exact: bool
    ) -> Proposals:
        """Draw `count` rows in proportion to leverage.

        Unless `exact`, upper bounds may stand in for the leverages, with more rows to match.
        """


class LeveragesInPlace:
    """`Leverages` for a pool that is one block. `may_bound` allows upper bounds in float32."""

    # Asking again is cheap.
    margin = 1.0
    max_bytes = BLOCK_BYTES // 2

    def __init__(
        self, block: Block, whitener: Floats, envelope: Envelope | None, *, may_bound: bool
    ) -> None:
        self.block = block
        self.envelope = None if envelope is None else _stretched(envelope, whitener)
        self._whitener = whitener
        self._rank = whitener.shape[1]  # The leverages sum to this, or with a ridge to less.
        self._may_bound = may_bound
        self._n_computed = 0  # This counts the leverages computed so far, with repeats.
        self._weights: dict[int | None, Weights] = {}  # The key is that of `_weights_for`.

    @cached_property
    def of_all_rows(self) -> Floats:
        self._n_computed += self.block.shape[0]
        return self.block.leverages(self._whitener)

    def propose(
        self, count: int, rng: np.random.Generator, *, with_rows: bool, exact: bool
    ) -> Proposals:
        """Draw under the envelope if few rows are wanted, and otherwise weigh every row."""
        envelope = self.envelope
        if envelope is not None and self._is_worth_using(envelope, count):
            rows, weights = self._draw_under(envelope, count, rng)
        elif exact or not self._may_bound:
            rows, weights = _draw_by_weight(self._weights_for(None), count, rng)
        else:
            rows, weights = self._draw_by_bounds(count, rng, with_rows)
        return _proposals_of(self.block, rows, weights, with_rows)

    def _is_worth_using(self, envelope: Envelope, count: int) -> bool:
        """Say whether rejection would try fewer panels than a pass over all of them reads."""
        expected_tries = count * envelope.running[-1] / self._rank
        return bool(0 < expected_tries < len(envelope.running))

    def _weights_for(self, n_checks: int | None) -> Weights:
        """Weigh every row, by the best bounds for so many checks, or for None by its leverage."""
        if n_checks not in self._weights:
            n_rows = self.block.shape[0]
            bound = None if n_checks is None else Bound(self._whitener, n_rows, n_checks)
            self._weights[n_checks] = self.block.weights(self._whitener, bound)
        return self._weights[n_checks]

    def _draw_by_bounds(
        self, count: int, rng: np.random.Generator, with_rows: bool
    ) -> tuple[Positions, Floats]:
        """Draw rows that are worth `count` drawn by leverage, and return them with weights."""
        n_checks = count if with_rows else _CHECKS_PER_UNCOPIED_ROW * count
        # Like counts share their weights. So do all that are too many for loose bounds to pay.
        n_rows = self.block.shape[0]
        weights = self._weights_for(4 ** round(log(max(min(n_checks, n_rows / 4), 1), 4)))
        looseness = _looseness(weights.total, self._rank)
        rows, bounds = _draw_by_weight(weights, round(count * looseness), rng)
        if with_rows and looseness > _THIN_FROM:
            return _thinned(rows, bounds, self._of_rows(rows), rng)
        return rows, bounds

    def _draw_under(
        self, envelope: Envelope, count: int, rng: np.random.Generator
    ) -> tuple[Positions, Floats]:
        """Draw rows by rejection, reading only the panels tried. Return them and their leverages.

        A uniform point under a panel's bound falls in one of its rows' leverages, or beyond all.
        """
        total = envelope.running[-1]
        positions: list[int] = []
        leverages: list[float] = []
        for n_missing in rounds(lambda: count - len(positions)):
            n_tries = ceil((n_missing + sqrt(n_missing)) * total / self._rank)
            points = rng.random(n_tries) * total
            panels = envelope.running.searchsorted(points, side="right")
            depths = envelope.running[panels] - points  # How far each point is into its panel.

            rows = panels[:, None] * envelope.height + np.arange(envelope.height)
            exists = rows < self.block.shape[0]  # The last panel may be short.
            row_leverages = np.zeros(rows.shape)
            row_leverages[exists] = self._of_rows(rows[exists])

            places = np.count_nonzero(row_leverages.cumsum(axis=1) < depths[:, None], axis=1)
            hits = np.flatnonzero(places < envelope.height)
            positions.extend(rows[hits, places[hits]].tolist())
            leverages.extend(row_leverages[hits, places[hits]].tolist())
        return np.array(positions[:count]), np.array(leverages[:count])

    def _of_rows(self, rows: Positions) -> Floats:
        """Return these rows' leverages. Once n have been computed, all n are remembered."""
        self._n_computed += len(rows)
        if self._n_computed < self.block.shape[0]:
            return self.block.leverages(self._whitener, rows)
        return self.of_all_rows[rows]


class LeveragesByPass:
    """`Leverages` for a pool in many blocks. `may_bound` allows upper bounds in float32."""

    # Asking again takes a whole pass.
    margin = 24.0
    max_bytes = 4 * BLOCK_BYTES

    block = None

    def __init__(self, pool: Pool, whitener: Floats, *, may_bound: bool) -> None:
        self._pool = pool
        self._whitener = whitener
        self._may_bound = may_bound

    @cached_property
    def of_all_rows(self) -> Floats:
        whitener = self._whitener  # The function below may be pickled, so it must not hold `self`.
        by_block = self._pool.fold(lambda block: [block.leverages(whitener)], operator.add)
        return np.concatenate(by_block)

    def propose(
        self, count: int, rng: np.random.Generator, *, with_rows: bool, exact: bool
    ) -> Proposals:
        """Draw a Poisson number of rows from each block, and shuffle them together.

        That gives an i.i.d. sequence in one pass, and no block needs the others' total leverage.
        """
        mean_count = count + 8 * sqrt(count) + 32
        rate = mean_count / self._whitener.shape[1]
        bound = None
        if self._may_bound and not exact:
            bound = Bound(self._whitener, self._pool.n_rows, mean_count)
            if self._pool.remote:
                _ = bound.cheapest  # This is found here once, and not by every task.
        for _ in range(_MAX_PASSES):
            key = new_key(rng)
            draw = partial(_draw_poisson, self._whitener, bound, rate, key, with_rows)
            drawn = self._pool.fold(draw, _join)
            if len(drawn.positions) < count:
                continue
            order = rng.permutation(len(drawn.positions))
            if exact:
                order = order[:count]
            return Proposals(
                positions=drawn.positions[order],
                weights=drawn.weights[order],
                rows=drawn.rows[order],
            )
        raise ValueError(ROWS_CHANGED)


@np.errstate(all="ignore")
def _stretched(envelope: Envelope, whitener: Floats) -> Envelope:
    """Turn bounds against a stand-in RᵀR into true ones, for ‖xW‖ ≤ ‖xR⁻¹‖ · ‖RW‖."""
    stretch = np.linalg.norm(envelope.stand_in_root @ whitener, ord=2) ** 2
    return envelope._replace(running=envelope.running * (stretch * (1 + _ROUNDING_MARGIN)))


def _draw_poisson(
    whitener: Floats, bound: Bound | None, rate: float, key: int, with_rows: bool, block: Block
) -> Proposals:
    """Draw each row of the block a Poisson number of times, with mean `rate` × its leverage."""
    rng = np.random.default_rng([key, block.start])
    weights = block.weights(whitener, bound)
    count = rng.poisson(rate * weights.total)
    rows, row_weights = _draw_by_weight(weights, count, rng)
    if bound is not None and count:
        rows, row_weights = _thinned(rows, row_weights, block.leverages(whitener, rows), rng)
    return _proposals_of(block, rows, row_weights, with_rows)


def _looseness(total_weight: float, rank: int) -> float:
    """Return how many times the leverages the weights are, on average."""
    return total_weight / rank if rank < total_weight < np.inf else 1.0


def _thinned(
    rows: Positions, bounds: Floats, leverages: Floats, rng: np.random.Generator
) -> tuple[Positions, Floats]:
    """Turn rows drawn by bounds into fewer drawn by leverage. Return them and their leverages."""
    is_kept = rng.random(len(rows)) * bounds < leverages
    return rows[is_kept], leverages[is_kept]


def _join(earlier: Proposals, later: Proposals) -> Proposals:
    return Proposals(
        positions=np.concatenate([earlier.positions, later.positions]),
        weights=np.concatenate([earlier.weights, later.weights]),
        rows=np.concatenate([earlier.rows, later.rows]),
    )


def _draw_by_weight(
    weights: Weights, count: int, rng: np.random.Generator
) -> tuple[Positions, Floats]:
    """Draw `count` rows of a block independently, and return them with their weights."""
    if not count:
        return NO_ROWS, np.empty(0)
    if not 0 < weights.total < np.inf:
        raise ValueError(ROWS_CHANGED)
    # Sorted points are quick to look up, and a shuffle then makes the order random again.
    points = np.sort(rng.random(count)) * weights.total
    rows, row_weights = weights.at(points)
    order = rng.permutation(count)
    return rows[order], row_weights[order]


def _proposals_of(block: Block, rows: Positions, weights: Floats, with_rows: bool) -> Proposals:
    values = block.take(rows) if with_rows else np.empty((len(rows), 0))
    return Proposals(positions=block.start + rows, weights=weights, rows=values)
