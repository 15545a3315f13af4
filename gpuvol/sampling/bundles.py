"""The reverse process for many columns, a bundle of trials at a time.

    while |S| > s:
        pick a bundle of rows from S, with replacement
        form their part of H = I − X Z Xᵀ, whose diagonal is h
        try them in turn, each against h as it is at that moment        eliminate
        update Z or H for all the rows removed, by matrix products

Removing a row is a step of Cholesky elimination on H, so only the elimination among a bundle's own
rows is serial. This is the paper's loop exactly: the picks are independent, and one whose row has
gone meanwhile is void, so the others are picks from the rows that are alive at their turn.

Above 2d rows the picks are uniform, as in FastRegVol. Below, where most of those would fail, they
are in proportion to h, as in RegVol. A *slot* is an index into the array `alive`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuvol.cpu_kernels.clocks import H_MIN
from gpuvol.linalg.factorizations import inverse_root
from gpuvol.linalg.host_algebra import HOST
from gpuvol.protocol import Algebra, BackendMatrix, Block
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.progress import ProgressCallback
from gpuvol.runtime.sizes import is_small
from gpuvol.runtime.wording import ROWS_CHANGED
from gpuvol.sampling.dual import complement
from gpuvol.sampling.elimination import eliminate, inverse_transpose
from gpuvol.sampling.problem import Coordinates

OnRemoval: TypeAlias = Callable[[Positions], None]  # It is told the rows of a bundle that went.

_SHRINK_PER_RESTART = 64  # Z drifts, so it is rebuilt when the rows have fallen by this factor.
_MAX_IDLE_BUNDLES = 100  # If so many bundles on end remove nothing, X must have changed.

# From d rows down, h as 1 − leverage is trusted while its mean is above this.
_MIN_MEAN_H = 1e-3

# After that H comes from the dual form, and is rebuilt when the mean of h falls by this factor.
_DUAL_RANGE = 1e-4
_DUAL_ROUNDING = 1e-13  # There, an h below this share of the largest is rounding error.


class RowSource(NamedTuple):
    """Rows in working coordinates, and the algebra of the memory to which they are fetched."""

    algebra: Algebra
    fetch: Callable[[Positions], BackendMatrix]  # From k positions in the pool to (k, r) rows.

    @classmethod
    def in_place(cls, block: Block, basis: Floats | None) -> "RowSource":
        """Read from a block that is a whole pool."""
        return cls(algebra=block.algebra, fetch=lambda rows: block.fetch(rows, basis))

    @classmethod
    def on_host(cls, positions: Positions, rows: Floats) -> "RowSource":
        """Read from a copy of the rows at these sorted positions."""
        return cls(algebra=HOST, fetch=lambda wanted: rows[positions.searchsorted(wanted)])


def trials_at_once(order: int) -> int:
    """Return a bundle's length. More trials make the products faster, and elimination slower."""
    return int(np.clip(order // 3, 128, 256))


def _removal_trials_at_once(order: int) -> int:
    """Lengthen the bundles for very many columns, which costs little and makes a GPU wait less."""
    if order <= 512:
        return trials_at_once(order)
    return min(order // 2, 512)


def remove_in_bundles(
    source: RowSource,
    coordinates: Coordinates,
    alive: Positions,
    root_of_z: Floats | None,
    size: int,
    rng: np.random.Generator,
    report: ProgressCallback,
    removed: list[Positions] | None = None,
) -> Positions:
    """Return the `size` rows of `alive` that stay. `root_of_z` is T with T Tᵀ = Z, if known.

    The other rows are appended to `removed`, in the order in which they go.
    """
    order = coordinates.order
    progress_per_row = 1 / max(len(alive) - size, 1)

    def on_removal(rows: Positions) -> None:
        report(progress_per_row * len(rows))
        if removed is not None:
            removed.append(rows)

    while len(alive) > size:
        if root_of_z is None:
            root_of_z = _root_of_z(source, coordinates, alive)
        if len(alive) > 2 * order:
            stop = max(size, order, len(alive) // _SHRINK_PER_RESTART)
            alive = _by_uniform_trials(source, alive, root_of_z, stop, rng, on_removal)
        else:
            alive = _by_weighted_trials(
                source, coordinates, alive, root_of_z, size, rng, on_removal
            )
        root_of_z = None
    return alive


def _root_of_z(source: RowSource, coordinates: Coordinates, alive: Positions) -> Floats:
    """Compute T with T Tᵀ = Z afresh from the rows alive."""
    algebra = source.algebra
    gram = algebra.put(coordinates.regularizer.copy())
    for span in spans(len(alive), block_rows(coordinates.order)):
        gram = algebra.plus_gram(gram, source.fetch(alive[span]), in_place=True)
    return inverse_root(algebra.get(gram))


def _by_uniform_trials(
    source: RowSource,
    alive: Positions,
    root_of_z: Floats,
    stop: int,
    rng: np.random.Generator,
    on_removal: OnRemoval,
) -> Positions:
    """Run FastRegVol, which keeps only Z, down to `stop` rows or until most trials fail."""
    algebra = source.algebra
    order = len(root_of_z)
    zeros = algebra.put(np.zeros((order, order)))
    Z = algebra.plus_gram(zeros, algebra.put(root_of_z.T), in_place=True)
    alive = alive.copy()
    n_idle_bundles = 0
    small = is_small(len(alive), order)

    while len(alive) > stop:
        slots = _uniform_picks(len(alive), _removal_trials_at_once(order), rng)
        rows = source.fetch(alive[slots])
        rows_times_z = algebra.times_symmetric(rows, Z)
        # A row that is picked twice has 1 off the diagonal.
        identity = np.equal.outer(slots, slots)
        H = identity - algebra.get(algebra.symmetric_dots(rows_times_z, rows))
        thresholds = np.maximum(rng.random(len(slots)), H_MIN)
        accepted, R = eliminate(H, slots, thresholds, len(alive) - stop, small)

        if accepted.size:
            # By Woodbury's identity, Z gains VᵀV, where V = R⁻ᵀ X Z over the rows removed.
            V = algebra.lower_product(
                algebra.put(inverse_transpose(R)), algebra.take(rows_times_z, accepted)
            )
            Z = algebra.plus_gram(Z, V, in_place=True)
            n_idle_bundles = 0
        else:
            n_idle_bundles += 1
        on_removal(alive[slots[accepted]])
        alive = _drop_slots(alive, slots[accepted])

        if n_idle_bundles > _MAX_IDLE_BUNDLES:
            raise ValueError(ROWS_CHANGED)
        if len(alive) <= 2 * order and H.diagonal().mean() < 0.5:
            break
    return np.sort(alive)


def _uniform_picks(n_alive: int, count: int, rng: np.random.Generator) -> Positions:
    """Pick with replacement. Without it, the law would be wrong."""
    return rng.integers(n_alive, size=count)


def _drop_slots(alive: Positions, slots: Positions) -> Positions:
    """Fill these distinct slots from the end of `alive`, in place, and return the shorter view."""
    n_left = len(alive) - len(slots)
    tail = alive[n_left:]
    stays = np.ones(len(tail), dtype=bool)
    stays[slots[slots >= n_left] - n_left] = False
    holes = slots[slots < n_left]
    alive[holes] = tail[stays]
    return alive[:n_left]


def _by_weighted_trials(
    source: RowSource,
    coordinates: Coordinates,
    alive: Positions,
    root_of_z: Floats,
    size: int,
    rng: np.random.Generator,
    on_removal: OnRemoval,
) -> Positions:
    """Run RegVol, which keeps all of H, down to `size` rows or until H must be rebuilt.

    A row is picked in proportion to its h at the bundle's start. As h only falls, the share of it
    that is left at the row's turn is the chance with which the row is accepted.
    """
    algebra = source.algebra
    order = coordinates.order
    rows = source.fetch(alive)
    whitened = algebra.dots(algebra.put(root_of_z.T), rows)  # It has a column for each row.
    H = algebra.subtract_product(algebra.put(np.eye(len(alive))), whitened, whitened)
    h = algebra.diagonal(H)
    rounding = H_MIN
    min_mean_h = _MIN_MEAN_H
    small = is_small(len(alive), order)

    if len(alive) <= order and not h.mean() > min_mean_h:
        # The subtraction has left too few digits, so H is taken from the dual form.
        N = algebra.put(complement(algebra.get(rows), coordinates.root, size))
        H = algebra.dots(N, N)
        h = algebra.diagonal(H)
        rounding = _DUAL_ROUNDING * h.max()
        min_mean_h = _DUAL_RANGE * h.mean()

    while len(alive) > size and (len(alive) > order or h.mean() > min_mean_h):
        slots = _weighted_picks(np.where(h > rounding, h, 0), _removal_trials_at_once(order), rng)
        thresholds = np.maximum(rng.random(len(slots)) * h[slots], rounding)
        bundle_h = algebra.get(algebra.take(H, slots, slots))
        accepted, R = eliminate(bundle_h, slots, thresholds, len(alive) - size, small)

        # H becomes the Schur complement of the rows removed.
        gone = slots[accepted]
        staying = np.delete(np.arange(len(alive)), gone)
        V = algebra.lower_product(algebra.put(inverse_transpose(R)), algebra.take(H, gone, staying))
        H = algebra.subtract_product(algebra.take(H, staying, staying), V, V)
        h = algebra.diagonal(H)
        on_removal(alive[gone])
        alive = alive[staying]
    return alive


def _weighted_picks(weights: Floats, count: int, rng: np.random.Generator) -> Positions:
    """Pick indices with replacement, in proportion to their weights."""
    running_sum = weights.cumsum()
    if not running_sum[-1] > 0:
        raise ValueError(ROWS_CHANGED)
    points = rng.random(count) * running_sum[-1]
    return running_sum.searchsorted(points, side="right")
