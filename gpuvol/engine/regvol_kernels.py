"""RegVol on the CPU: pick a row and update Z, then update every h. `CpuRemovals` runs these."""

from typing import NamedTuple

import numpy as np

from gpuvol.engine.matrix import Matrix
from gpuvol.engine.panels import aligned_zeros, padded_width
from gpuvol.engine.simd import LANES, prefetch
from gpuvol.engine.source import FLOAT64, Source, load_in_basis, load_row, prefetch_row, row_basis
from gpuvol.engine.tiles import COLUMN_RUN, downdate_columns, downdate_rows
from gpuvol.host.linalg import through
from gpuvol.runtime.arrays import Floats, Mask, Positions, round_up, spans
from gpuvol.runtime.clocks import H_MIN, uniform
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.threads import parallel_for

_STREAMS_FROM_MEMORY = 4 << 20  # bytes; a smaller X stays in cache and needs no prefetch

Span = tuple[int, int, int]  # the arguments of a range
_CACHED_ENTRIES = 1 << 19  # with more than this, the draws share each read of X
_TASK_ENTRIES = 1 << 21


class Draws(NamedTuple):
    """Each array has one line for each draw."""

    keys: Positions
    alive: Mask
    h: Floats  # zero for a removed row; padded to whole segments
    sums: Floats  # of h over each segment, so that a pick need not read all of h
    Z: Floats
    v: Floats  # in the coordinates of the stored rows; padded to whole vectors


@compiled
def _find(weights: Floats, first: int, stop: int, target: float) -> tuple[int, float]:
    """Where the running sum passes `target`, and what is left of it. Skips zero weights."""
    found = -1
    for index in range(first, stop):
        if weights[index] > 0.0:
            found = index
            if target < weights[index]:
                break
            target -= weights[index]
    return found, target


@compiled
def _total(weights: Floats, first: int, stop: int) -> float:
    total = 0.0
    for index in range(np.uint64(first), np.uint64(stop)):
        total += weights[index]
    return total


@compiled
def _multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] = total


@compiled
def pick(source: Source, basis: Floats, draws: Draws, draw: int, step: int, work: Floats) -> None:
    """Remove row i with probability ∝ hᵢ, set v = Z xᵢ / √hᵢ, and add v vᵀ to Z."""
    h, sums, Z = draws.h[draw], draws.sums[draw], draws.Z[draw]
    order, height = len(Z), len(h) // len(sums)
    x, z = work[1], work[2]
    attempt, h_row = 0, 0.0
    while h_row <= H_MIN:  # h may have drifted above zero for a row that must stay
        target = uniform(draws.keys[draw], step, attempt) * _total(sums, 0, len(sums))
        segment, target = _find(sums, 0, len(sums), target)
        if segment < 0:
            return  # no row can go; the caller sees too many alive
        first = segment * height
        row, _ = _find(h, first, first + height, target)
        h[row] = 0.0
        sums[segment] = _total(h, first, first + height)
        load_in_basis(source, row, basis, work)
        _multiply(Z, x, z)
        h_row = 1.0
        for i in range(order):
            h_row -= x[i] * z[i]
        attempt += 1
    draws.alive[draw, row] = False
    v = z if len(basis) else draws.v[draw]
    for i in range(order):
        v[i] = z[i] / np.sqrt(h_row)
    for i in range(order):
        for j in range(order):
            Z[i, j] += v[i] * v[j]
    if len(basis):
        _multiply(basis, v, draws.v[draw])


@compiled
def downdate(
    source: Source, draws: Draws, which: tuple[int, int], segments: Span, work: Floats
) -> None:
    """hⱼ -= (xⱼᵀv)² and the segment sums, for all the draws in one read of the rows."""
    h, v, n_rows, d = draws.h, draws.v, draws.alive.shape[1], source.n_columns
    height, n_draws = h.shape[1] // draws.sums.shape[1], which[1] - which[0]
    by_columns = source.dtype == FLOAT64 and source.row_step == 8
    # Rows that are used several times are worth copying to where they are aligned.
    in_place = source.dtype == FLOAT64 and source.column_step == 8 and n_draws <= 2
    rows_per_fetch = LANES // n_draws + 1 if n_rows * source.row_step > _STREAMS_FROM_MEMORY else 0
    for segment in range(*segments):
        first = segment * height
        count = min(height, n_rows - first)
        address, step = source.address + first * source.row_step, source.row_step
        if by_columns and count % COLUMN_RUN == 0:
            for draw in range(which[0], which[1]):
                for line in range(0, count, COLUMN_RUN):
                    rows = address + 8 * line
                    downdate_columns(rows, source.column_step, d, v, h, draw, first + line, H_MIN)
                draws.sums[draw, segment] = _total(h[draw], first, first + count)
            continue
        if not in_place or count % LANES:
            for line in range(count):
                load_row(source, first + line, work, line)
            address, step = np.int64(work.ctypes.data), work.strides[0]
        upcoming = first + height
        for draw in range(which[0], which[1]):
            next_h = np.int64(h.ctypes.data) + draw * h.strides[0] + 8 * (first + height)
            for line in range(0, count, LANES):
                prefetch(next_h + 8 * line)  # the next segment, spread over this one's arithmetic
                for _ in range(min(rows_per_fetch, first + 2 * height - upcoming)):
                    prefetch_row(source, upcoming)
                    upcoming += 1
                downdate_rows(address + line * step, step, d, v, h, draw, first + line, H_MIN)
            draws.sums[draw, segment] = _total(h[draw], first, first + count)


@compiled
def run(
    source: Source, basis: Floats, draws: Draws, draw: int, steps: tuple[int, int], work: Floats
) -> None:
    """The paper's loop for one draw, for rows few enough to stay in cache."""
    last = draws.sums.shape[1] - 1
    for step in range(steps[0], steps[1]):
        pick(source, basis, draws, draw, step, work)
        # To and fro, so that each sweep begins with the rows that are nearest in cache.
        segments = (0, last + 1, 1) if step % 2 else (last, -1, -1)
        downdate(source, draws, (draw, draw + 1), segments, work)


class CpuRemovals:
    def __init__(self, matrix: Matrix, alive: Mask, keys: Positions, basis: Floats | None) -> None:
        self._matrix, self._keys, self._basis = matrix, keys, basis
        self._positions = np.arange(len(alive))
        self._alive = np.tile(alive, (len(keys), 1))
        self._n_columns = matrix.array.shape[1]
        runs_in_l1 = 2048 // self._n_columns // COLUMN_RUN
        self._height = int(np.clip(runs_in_l1 * COLUMN_RUN, 32, 256))
        self._kernel_basis = row_basis(basis)

    def grams(self) -> Floats:
        return self._matrix.grams([np.flatnonzero(line) for line in self._alive], self._basis)

    def restart(self, inverse_roots: Floats) -> None:
        self._drop_dead_rows()
        n_draws, n_rows = self._alive.shape
        h = aligned_zeros(n_draws, round_up(n_rows, self._height))
        for draw, root in enumerate(inverse_roots):
            rows = np.flatnonzero(self._alive[draw])
            h[draw, rows] = 1 - self._matrix.leverages(rows, through(self._basis, root))
        h[h <= H_MIN] = 0
        self._draws = Draws(
            keys=self._keys,
            alive=self._alive,
            h=h,
            sums=h.reshape(n_draws, -1, self._height).sum(axis=2),
            Z=inverse_roots @ inverse_roots.transpose(0, 2, 1),
            v=aligned_zeros(n_draws, padded_width(self._n_columns)),
        )

    def _drop_dead_rows(self) -> None:
        """Once the rows alive in any draw are few, go on with a copy of them in Fortran order."""
        rows = np.flatnonzero(self._alive.any(axis=0))
        if 8 * len(rows) * self._n_columns <= BLOCK_BYTES:
            height = round_up(len(rows), COLUMN_RUN)  # the rows beyond are zero and dead
            packed = aligned_zeros(self._n_columns, height).T
            packed[: len(rows)] = self._matrix.array[rows]
            alive = np.zeros((len(self._keys), height), dtype=bool)
            alive[:, : len(rows)] = self._alive[:, rows]
            self._matrix, self._alive = Matrix(packed), alive
            self._positions = self._positions[rows]

    def remove(self, steps: range) -> None:
        source, draws, basis = self._matrix.source, self._draws, self._kernel_basis
        entries = self._matrix.array.size

        def run_alone(span: slice) -> None:
            work = self._workspace()
            for draw in range(span.start, span.stop):
                run(source, basis, draws, draw, (steps.start, steps.stop), work)

        if entries <= _CACHED_ENTRIES:
            each = entries * len(steps)
            groups = spans(len(self._keys), _TASK_ENTRIES // each)
            parallel_for(run_alone, groups, work=each * len(self._keys))
            return
        work = self._workspace()
        for step in steps:
            for draw in range(len(self._keys)):
                pick(source, basis, draws, draw, step, work)
            self.downdate()

    def downdate(self) -> None:
        source, draws, everyone = self._matrix.source, self._draws, (0, len(self._keys))
        entries, n_segments = self._matrix.array.size, draws.sums.shape[1]
        n_tasks = round_up(entries // _TASK_ENTRIES + 1, 2)
        parallel_for(
            lambda span: downdate(
                source, draws, everyone, (span.start, span.stop, 1), self._workspace()
            ),
            spans(n_segments, -(-n_segments // n_tasks)),
            work=8 * entries * len(self._keys),
        )

    def _workspace(self) -> Floats:
        """Room for one segment's rows."""
        return aligned_zeros(self._height, padded_width(self._n_columns))

    def survivors(self) -> Positions:
        return self._positions[np.nonzero(self._alive)[1]].reshape(len(self._keys), -1)
