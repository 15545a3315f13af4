"""RegVol's removals on the CPU. `gpuvol.sampling.regvol` has the algorithm.

Z is the inverse of the regularized Gram matrix of the rows alive, and hⱼ = 1 − xⱼᵀZxⱼ. One step of
a draw is two kernels:

1. `pick` removes a row i with probability ∝ hᵢ, sets v = Z xᵢ / √hᵢ, and adds v vᵀ to Z.
2. `downdate` subtracts (xⱼᵀv)² from every hⱼ.

The rows are cut into *segments* of equal height, and the sum of h over each is kept, so that a pick
need not read all of h.

`CpuRemovals` shares out the work in one of two ways. If X fits in the cache, each thread runs whole
draws. Otherwise the draws go in step and each thread downdates some segments for all of them, so
that they share each read of X.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from gpuvol.cpu_kernels.clocks import H_MIN, uniform
from gpuvol.cpu_kernels.dense import DenseMatrix
from gpuvol.cpu_kernels.panels import aligned_zeros, padded_width
from gpuvol.cpu_kernels.plain import rows_alive
from gpuvol.cpu_kernels.row_source import (
    FLOAT64,
    Source,
    load_in_basis,
    load_row,
    prefetch_row,
    row_basis,
)
from gpuvol.cpu_kernels.simd import LANES, prefetch
from gpuvol.cpu_kernels.tiles import COLUMN_RUN, downdate_columns, downdate_rows
from gpuvol.linalg.factorizations import factor_for_stored_rows
from gpuvol.runtime.arrays import Floats, Mask, Positions, ceil_divide, round_up, spans
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.threads import parallel_for

# An X of up to 4 MiB stays in the cache. It needs no prefetch, and draws need not share its reads.
_CACHED_BYTES = 4 << 20
_CACHED_ENTRIES = _CACHED_BYTES // 8

_ENTRIES_PER_TASK = 1 << 21  # Reading these takes longer than handing a task to a thread does.

_ENTRIES_PER_SEGMENT = 2048  # These take 16 KiB, and stay in L1 from one draw to the next.
_MAX_SEGMENT_HEIGHT = 256  # A pick scans one whole segment.

# Kernels cannot take a range, so they take its arguments.
StartStop: TypeAlias = tuple[int, int]
StartStopStep: TypeAlias = tuple[int, int, int]


class Draws(NamedTuple):
    """The state of several draws, which the kernels change in place."""

    keys: Positions  # (n_draws,)
    alive: Mask  # (n_draws, n)
    h: Floats  # (n_draws, n padded to whole segments), zero for a removed row
    sums: Floats  # (n_draws, n_segments), of h over each segment
    Z: Floats  # (n_draws, r, r)
    v: Floats  # (n_draws, d padded to whole vectors), in the coordinates of the stored rows


@compiled
def _find(weights: Floats, first: int, stop: int, target: float) -> tuple[int, float]:
    """Return the index at which the running sum passes `target`, and what is left of the target.

    This is for `pick`. A zero weight is never chosen: if rounding leaves the sum short, the index
    is that of the last positive weight, and if there is none it is -1.
    """
    chosen = -1
    for index in range(first, stop):
        if weights[index] > 0.0:
            chosen = index
            if target < weights[index]:
                break
            target -= weights[index]
    return chosen, target


@compiled
def _total(weights: Floats, first: int, stop: int) -> float:
    """Sum ``weights[first:stop]``, for the kernels below."""
    total = 0.0
    # Unsigned indices spare Numba's test for negative ones, so that the loop vectorizes.
    for index in range(np.uint64(first), np.uint64(stop)):
        total += weights[index]
    return total


@compiled
def _multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Write matrix · vector to `out`, for `pick`. Both vectors may be padded."""
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] = total


@compiled
def pick(source: Source, basis: Floats, draws: Draws, draw: int, step: int, work: Floats) -> None:
    """Remove row i from one draw with probability ∝ hᵢ, set v = Z xᵢ / √hᵢ, and add v vᵀ to Z.

    One thread does this alone, with its own `work`, and touches no other draw. If no row can be
    removed it returns, and `survivors` later finds too many alive.
    """
    h = draws.h[draw]
    sums = draws.sums[draw]
    Z = draws.Z[draw]
    order = len(Z)
    height = len(h) // len(sums)
    x = work[1]  # `load_in_basis` puts the row here.
    z = work[2]

    # The stored h may have drifted above zero for a row that must stay. So the chosen row's h is
    # computed afresh, and if that is too small, another row is chosen.
    attempt = 0
    fresh_h = 0.0
    while fresh_h <= H_MIN:
        target = uniform(draws.keys[draw], step, attempt) * _total(sums, 0, len(sums))
        segment, target = _find(sums, 0, len(sums), target)
        if segment < 0:
            return
        first = segment * height
        row, _ = _find(h, first, first + height, target)
        h[row] = 0.0
        sums[segment] = _total(h, first, first + height)
        load_in_basis(source, row, basis, work)
        _multiply(Z, x, z)
        fresh_h = 1.0
        for i in range(order):
            fresh_h -= x[i] * z[i]
        attempt += 1

    draws.alive[draw, row] = False
    # With a basis, v is first made in that basis, and then converted for the stored rows.
    v = z if len(basis) else draws.v[draw]
    for i in range(order):
        v[i] = z[i] / np.sqrt(fresh_h)
    for i in range(order):
        for j in range(order):
            Z[i, j] += v[i] * v[j]
    if len(basis):
        _multiply(basis, v, draws.v[draw])


@compiled
def downdate(
    source: Source, draws: Draws, draw_range: StartStop, segments: StartStopStep, work: Floats
) -> None:
    """Subtract (xⱼᵀv)² from each hⱼ and renew the sums, for some segments of some draws.

    Each segment is read once for all of those draws. Threads may call this at the same time, each
    with its own `work`, if their segments or their draws differ.
    """
    h = draws.h
    v = draws.v
    n_rows = draws.alive.shape[1]
    d = source.n_columns
    height = h.shape[1] // draws.sums.shape[1]
    first_draw, stop_draw = draw_range
    n_draws = stop_draw - first_draw

    # In Fortran order a vector holds one column of several rows, so X is read in place.
    by_columns = source.dtype == FLOAT64 and source.row_step == 8
    # Rows that are used several times are worth copying to where they are aligned.
    in_place = source.dtype == FLOAT64 and source.column_step == 8 and n_draws <= 2
    is_beyond_cache = n_rows * source.row_step > _CACHED_BYTES
    fetches_per_tile = LANES // n_draws + 1 if is_beyond_cache else 0

    for segment in range(*segments):
        first = segment * height
        count = min(height, n_rows - first)
        address = source.address + first * source.row_step
        step = source.row_step

        if by_columns and count % COLUMN_RUN == 0:
            for draw in range(first_draw, stop_draw):
                for line in range(0, count, COLUMN_RUN):
                    run = address + 8 * line
                    downdate_columns(run, source.column_step, d, v, h, draw, first + line, H_MIN)
                draws.sums[draw, segment] = _total(h[draw], first, first + count)
            continue

        if not in_place or count % LANES != 0:  # A ragged last tile would read past the end of X.
            for line in range(count):
                load_row(source, first + line, work, line)
            address = np.int64(work.ctypes.data)
            step = work.strides[0]

        # Prefetching the next segment's rows and h is spread over this segment's arithmetic.
        upcoming = first + height
        for draw in range(first_draw, stop_draw):
            next_h = np.int64(h.ctypes.data) + draw * h.strides[0] + 8 * (first + height)
            for line in range(0, count, LANES):
                prefetch(next_h + 8 * line)
                n_unfetched = first + 2 * height - upcoming
                for _ in range(min(fetches_per_tile, n_unfetched)):
                    prefetch_row(source, upcoming)
                    upcoming += 1
                downdate_rows(address + line * step, step, d, v, h, draw, first + line, H_MIN)
            draws.sums[draw, segment] = _total(h[draw], first, first + count)


@compiled
def run_steps(
    source: Source, basis: Floats, draws: Draws, draw: int, steps: StartStop, work: Floats
) -> None:
    """Pick and downdate at each step of one draw, on rows few enough to stay in the cache.

    Each thread calls this for its own draws, with its own `work`.
    """
    last = draws.sums.shape[1] - 1
    for step in range(steps[0], steps[1]):
        pick(source, basis, draws, draw, step, work)
        # The direction alternates, so that each sweep begins with the rows that were read last.
        segments = (0, last + 1, 1) if step % 2 else (last, -1, -1)
        downdate(source, draws, (draw, draw + 1), segments, work)


def _segment_height(n_columns: int) -> int:
    """Return the rows in a segment, which are a whole number of column runs."""
    n_runs = max(_ENTRIES_PER_SEGMENT // n_columns // COLUMN_RUN, 1)
    return min(n_runs * COLUMN_RUN, _MAX_SEGMENT_HEIGHT)


class CpuRemovals:
    """`gpuvol.protocol.Removals` for a dense host matrix. `restart` must come before `remove`."""

    def __init__(
        self, matrix: DenseMatrix, alive: Mask, keys: Positions, basis: Floats | None
    ) -> None:
        self._matrix = matrix
        self._keys = keys
        self._basis = basis
        self._kernel_basis = row_basis(basis)
        self._alive = np.tile(alive, (len(keys), 1))
        self._positions = np.arange(len(alive))  # Where each row was before any were dropped.
        self._n_columns = matrix.array.shape[1]
        self._segment_height = _segment_height(self._n_columns)

    def grams(self) -> Floats:
        rows_by_draw = [np.flatnonzero(alive) for alive in self._alive]
        return self._matrix.grams(rows_by_draw, self._basis)

    def restart(self, inverse_roots: Floats) -> None:
        self._drop_dead_rows()
        n_draws, n_rows = self._alive.shape
        h = aligned_zeros(n_draws, round_up(n_rows, self._segment_height))
        for draw, inverse_root in enumerate(inverse_roots):
            rows = np.flatnonzero(self._alive[draw])
            factor = factor_for_stored_rows(self._basis, inverse_root)
            h[draw, rows] = 1 - self._matrix.leverages(rows, factor)
        h[h <= H_MIN] = 0
        self._draws = Draws(
            keys=self._keys,
            alive=self._alive,
            h=h,
            sums=h.reshape(n_draws, -1, self._segment_height).sum(axis=2),
            Z=inverse_roots @ inverse_roots.transpose(0, 2, 1),
            v=aligned_zeros(n_draws, padded_width(self._n_columns)),
        )

    def _drop_dead_rows(self) -> None:
        """Go on with a copy of the rows alive in any draw, in Fortran order, if it is small."""
        rows = np.flatnonzero(self._alive.any(axis=0))
        if 8 * len(rows) * self._n_columns > BLOCK_BYTES:
            return
        height = round_up(len(rows), COLUMN_RUN)  # The rows that pad the copy are zero, and dead.
        packed = aligned_zeros(self._n_columns, height).T
        packed[: len(rows)] = self._matrix.array[rows]
        alive = np.zeros((len(self._keys), height), dtype=bool)
        alive[:, : len(rows)] = self._alive[:, rows]
        self._matrix = DenseMatrix(packed)
        self._alive = alive
        self._positions = self._positions[rows]

    def remove(self, steps: range) -> None:
        if self._matrix.array.size <= _CACHED_ENTRIES:
            self._remove_draw_by_draw(steps)
        else:
            self._remove_step_by_step(steps)

    def _remove_draw_by_draw(self, steps: range) -> None:
        """Give each thread some draws, which it takes through all the steps."""
        source = self._matrix.source
        step_range = (steps.start, steps.stop)

        def run_draws(span: slice) -> None:
            work = self._new_workspace()
            for draw in range(span.start, span.stop):
                run_steps(source, self._kernel_basis, self._draws, draw, step_range, work)

        n_draws = len(self._keys)
        entries_per_draw = self._matrix.array.size * len(steps)
        tasks = spans(n_draws, _ENTRIES_PER_TASK // entries_per_draw)
        parallel_for(run_draws, tasks, work=entries_per_draw * n_draws)

    def _remove_step_by_step(self, steps: range) -> None:
        """At each step, pick for every draw on this thread, and then downdate on all threads."""
        source = self._matrix.source
        work = self._new_workspace()
        for step in steps:
            for draw in range(len(self._keys)):
                pick(source, self._kernel_basis, self._draws, draw, step, work)
            self.downdate()

    def downdate(self) -> None:
        """Downdate h for every draw, giving each thread a range of segments."""
        source = self._matrix.source
        n_draws, n_segments = self._draws.sums.shape

        def downdate_segments(span: slice) -> None:
            segments = (span.start, span.stop, 1)
            downdate(source, self._draws, (0, n_draws), segments, self._new_workspace())

        n_entries = self._matrix.array.size
        n_tasks = round_up(n_entries // _ENTRIES_PER_TASK + 1, 2)  # Two threads get equal shares.
        tasks = spans(n_segments, ceil_divide(n_segments, n_tasks))
        parallel_for(downdate_segments, tasks, work=8 * n_entries * n_draws)

    def _new_workspace(self) -> Floats:
        """Return a `work` panel: a segment's rows for `downdate`, or three lines for `pick`."""
        return aligned_zeros(self._segment_height, padded_width(self._n_columns))

    def survivors(self, n_alive: int) -> Positions:
        return self._positions[rows_alive(self._alive, n_alive)]
