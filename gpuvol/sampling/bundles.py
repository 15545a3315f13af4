"""The reverse process, a bundle of trials at a time.

Removing row i is a step of Cholesky elimination on H = I − X Z Xᵀ, whose diagonal is h. Trials are
drawn with replacement, and each is judged against h as it is at that moment. So this is the
paper's loop exactly, and only the elimination among a bundle's own rows is serial.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvol.host.algebra import HOST
from gpuvol.host.dual import complement
from gpuvol.host.elimination import eliminate, inverse_transpose
from gpuvol.host.linalg import inverse_root
from gpuvol.protocol import Algebra, Block, Held
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.clocks import H_MIN
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.progress import Report
from gpuvol.runtime.wording import ROWS_CHANGED
from gpuvol.sampling.problem import Coordinates

_SHRINK_PER_RESTART = 64
_LEAST_MEAN_H = 1e-3  # for a difference from 1 to be trusted, from d rows down
_DUAL_RANGE = 1e-4  # how far the mean of h may fall before H is rebuilt
_MOST_IDLE_BUNDLES = 100


class RowSource(NamedTuple):
    algebra: Algebra
    fetch: Callable[[Positions], Held]  # by position in the pool, in working coordinates

    @classmethod
    def in_place(cls, block: Block, basis: Floats | None) -> "RowSource":
        return cls(block.algebra, lambda rows: block.fetch(rows, basis))

    @classmethod
    def on_host(cls, positions: Positions, rows: Floats) -> "RowSource":
        """`positions` are sorted."""
        return cls(HOST, lambda wanted: rows[positions.searchsorted(wanted)])


def trials_at_once(order: int) -> int:
    """More make the products faster, and the serial elimination longer."""
    return int(np.clip(order // 3, 128, 256))


def _removals_at_once(order: int) -> int:
    """A GPU waits for every bundle, and with many columns a longer one costs little more."""
    return trials_at_once(order) if order <= 512 else min(order // 2, 512)


def remove_in_bundles(
    source: RowSource,
    coordinates: Coordinates,
    alive: Positions,
    root_of_z: Floats | None,
    size: int,
    rng: np.random.Generator,
    report: Report,
    removed: list[Positions] | None = None,
) -> Positions:
    """The `size` rows that stay. `root_of_z` is T with T Tᵀ = Z, if that is at hand.

    The others are added to `removed`, in the order in which they go.
    """
    share, order = 1 / max(len(alive) - size, 1), coordinates.order

    def advance(gone: Positions) -> None:
        report(share * len(gone))
        if removed is not None:
            removed.append(gone)

    while len(alive) > size:
        root = _root_of_z(source, coordinates, alive) if root_of_z is None else root_of_z
        if len(alive) > 2 * order:
            stop = max(size, order, len(alive) // _SHRINK_PER_RESTART)  # Z drifts
            alive = _by_uniform_trials(source, alive, root, stop, rng, advance)
        else:
            alive = _by_weighted_trials(source, coordinates, alive, root, size, rng, advance)
        root_of_z = None
    return alive


def _root_of_z(source: RowSource, coordinates: Coordinates, alive: Positions) -> Floats:
    algebra, gram = source.algebra, source.algebra.put(coordinates.regularizer.copy())
    for span in spans(len(alive), block_rows(coordinates.order)):
        gram = algebra.plus_gram(gram, source.fetch(alive[span]), in_place=True)
    return inverse_root(algebra.get(gram))


def _uniform_trials(n_alive: int, count: int, rng: np.random.Generator) -> Positions:
    return rng.integers(n_alive, size=count)


def _by_uniform_trials(
    source: RowSource,
    alive: Positions,
    root: Floats,
    stop: int,
    rng: np.random.Generator,
    advance: Callable[[Positions], None],
) -> Positions:
    """FastRegVol, which keeps only Z, for as long as most trials succeed."""
    algebra, order, idle = source.algebra, len(root), 0
    Z = algebra.plus_gram(algebra.put(np.zeros((order, order))), algebra.put(root.T), in_place=True)
    alive, n_alive = alive.copy(), len(alive)
    while n_alive > stop:
        slots = _uniform_trials(n_alive, _removals_at_once(order), rng)
        rows = source.fetch(alive[slots])
        W = algebra.times_symmetric(rows, Z)
        H = (slots[:, None] == slots) - algebra.get(algebra.dots(W, rows))
        gone, R = eliminate(H, slots, np.maximum(rng.random(len(slots)), H_MIN), n_alive - stop)
        if gone.size:
            V = algebra.product(algebra.put(inverse_transpose(R)), algebra.take(W, gone))
            Z = algebra.plus_gram(Z, V, in_place=True)
        advance(alive[slots[gone]])
        n_alive = _drop(alive, n_alive, slots[gone])
        if (idle := 0 if gone.size else idle + 1) > _MOST_IDLE_BUNDLES:
            raise ValueError(ROWS_CHANGED)
        if n_alive <= 2 * order and H.diagonal().mean() < 0.5:
            break
    return np.sort(alive[:n_alive])


def _drop(alive: Positions, n_alive: int, slots: Positions) -> int:
    """Fill these slots from the end, and say how many rows are left."""
    left = n_alive - len(slots)
    stays = np.ones(len(slots), dtype=bool)
    stays[slots[slots >= left] - left] = False
    alive[slots[slots < left]] = alive[left:n_alive][stays]
    return left


def _by_weighted_trials(
    source: RowSource,
    coordinates: Coordinates,
    alive: Positions,
    root: Floats,
    size: int,
    rng: np.random.Generator,
    advance: Callable[[Positions], None],
) -> Positions:
    """RegVol, which keeps all of H: propose by h at the bundle's start, and accept by h now."""
    algebra, order, rows = source.algebra, coordinates.order, source.fetch(alive)
    whitened = algebra.dots(algebra.put(root.T), rows)  # a column for each row
    H = algebra.subtract_product(algebra.put(np.eye(len(alive))), whitened, whitened)
    h, noise, least_mean = algebra.diagonal(H), H_MIN, _LEAST_MEAN_H
    if len(alive) <= order and not h.mean() > least_mean:
        N = algebra.put(complement(algebra.get(rows), coordinates.root, size))
        H = algebra.dots(N, N)
        h = algebra.diagonal(H)
        noise, least_mean = 1e-13 * h.max(), _DUAL_RANGE * h.mean()
    while len(alive) > size and (len(alive) > order or h.mean() > least_mean):
        running = np.where(h > noise, h, 0).cumsum()
        if not running[-1] > 0:
            raise ValueError(ROWS_CHANGED)
        points = rng.random(_removals_at_once(order)) * running[-1]
        slots = running.searchsorted(points, side="right")
        thresholds = np.maximum(rng.random(len(slots)) * h[slots], noise)
        own = algebra.get(algebra.take(H, slots, slots))
        gone, R = eliminate(own, slots, thresholds, len(alive) - size)
        stay = np.delete(np.arange(len(alive)), slots[gone])
        V = algebra.product(algebra.put(inverse_transpose(R)), algebra.take(H, slots[gone], stay))
        H = algebra.subtract_product(algebra.take(H, stay, stay), V, V)
        advance(alive[slots[gone]])
        alive, h = alive[stay], algebra.diagonal(H)
    return alive
