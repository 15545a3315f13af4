"""RegVol's state on the CPU, and how its steps are shared among threads."""

import numpy as np

from gpuvol.host import regvol_kernels as kernels
from gpuvol.host.linalg import through
from gpuvol.host.matrix import Matrix
from gpuvol.host.panels import aligned_zeros, padded_width
from gpuvol.host.source import row_basis
from gpuvol.host.tiles import COLUMN_RUN
from gpuvol.runtime.arrays import Floats, Mask, Positions, round_up, spans
from gpuvol.runtime.clocks import H_MIN
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.threads import parallel_for

_CACHED_ENTRIES = 1 << 19  # with more than this, the draws share each read of X
_TASK_ENTRIES = 1 << 21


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
        self._draws = kernels.Draws(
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
                kernels.run(source, basis, draws, draw, (steps.start, steps.stop), work)

        if entries <= _CACHED_ENTRIES:
            each = entries * len(steps)
            groups = spans(len(self._keys), _TASK_ENTRIES // each)
            parallel_for(run_alone, groups, work=each * len(self._keys))
            return
        work = self._workspace()
        for step in steps:
            for draw in range(len(self._keys)):
                kernels.pick(source, basis, draws, draw, step, work)
            self.downdate()

    def downdate(self) -> None:
        source, draws, everyone = self._matrix.source, self._draws, (0, len(self._keys))
        entries, n_segments = self._matrix.array.size, draws.sums.shape[1]
        n_tasks = round_up(entries // _TASK_ENTRIES + 1, 2)
        parallel_for(
            lambda span: kernels.downdate(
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
