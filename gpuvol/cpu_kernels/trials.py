"""The compiled loop of `gpuvol.sampling.sequential`, which has the algorithm."""

import numpy as np

from gpuvol.cpu_kernels.clocks import H_MIN, MAX_FAILURES, PICK_STREAM, VERDICT_STREAM, uniform
from gpuvol.cpu_kernels.dense import DenseMatrix
from gpuvol.cpu_kernels.panels import aligned_zeros
from gpuvol.cpu_kernels.row_source import Source, load_in_basis, prefetch_row, row_basis
from gpuvol.cpu_kernels.simd import LANES, prefetch
from gpuvol.cpu_kernels.tiles import update_and_multiply
from gpuvol.runtime.arrays import Floats, Positions, round_up
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.wording import ROWS_CHANGED

_LOOKAHEAD = 4  # How many trials ahead a row is prefetched.
_STALLED = -1  # What `_run_trials` returns after MAX_FAILURES failures on end.

# The rows of the workspace. `load_in_basis` uses row 0 as scratch, and leaves x in row 1.
_X = 1
_Z_TIMES_X = 2
_V = 3  # The update v vᵀ that Z has yet to get.


class Trials:
    """The state of one draw between two rebuildings of Z. It overwrites `alive` in place."""

    def __init__(
        self, matrix: DenseMatrix, basis: Floats | None, alive: Positions, Z: Floats, key: int
    ) -> None:
        self.alive = alive
        self._matrix = matrix
        self._basis = row_basis(basis)
        self._key = key
        self._n_trials = 0

        # The kernels work on whole vector registers, so the arrays are padded with zeros.
        order = len(Z)
        padded_order = round_up(order, LANES)
        self._Z = aligned_zeros(padded_order, padded_order)
        self._Z[:order, :order] = Z
        self._workspace = aligned_zeros(_V + 1, round_up(matrix.array.shape[1], LANES))

    def remove(self, count: int) -> None:
        """Make trials until `count` more rows are gone."""
        stop = len(self.alive) - count
        self._n_trials = _run_trials(
            self._matrix.source,
            self._basis,
            self.alive,
            stop,
            self._Z,
            self._workspace,
            self._key,
            self._n_trials,
        )
        if self._n_trials == _STALLED:
            raise ValueError(ROWS_CHANGED)
        self.alive = self.alive[:stop]


@compiled
def _run_trials(
    source: Source,
    basis: Floats,
    alive: Positions,
    stop: int,
    Z: Floats,
    workspace: Floats,
    key: int,
    trial: int,
) -> int:
    """Make trials from number `trial` on, until the rows alive are ``alive[:stop]``.

    Return the number of the next trial, or `_STALLED`.
    """
    x = workspace[_X]
    z_times_x = workspace[_Z_TIMES_X]
    v = workspace[_V]
    n_alive = len(alive)
    n_failures = 0
    while n_alive > stop:
        # Nearly every trial removes a row, so the coming picks can be guessed. A pick's entry of
        # `alive` is prefetched first, and its row some trials later.
        far_pick = uniform(key, PICK_STREAM, trial + 2 * _LOOKAHEAD)
        far_slot = int(far_pick * (n_alive - 2 * _LOOKAHEAD))
        prefetch(np.int64(alive.ctypes.data) + 8 * far_slot)
        near_pick = uniform(key, PICK_STREAM, trial + _LOOKAHEAD)
        near_slot = int(near_pick * max(n_alive - _LOOKAHEAD, 0))
        prefetch_row(source, alive[near_slot])

        slot = int(uniform(key, PICK_STREAM, trial) * n_alive)
        load_in_basis(source, alive[slot], basis, workspace)
        # One reading of Z both applies the last trial's update and multiplies by x.
        for i in range(0, len(Z), LANES):
            update_and_multiply(Z, i, workspace, _X, _Z_TIMES_X, _V)
        h = 1.0
        for i in range(len(Z)):
            h -= x[i] * z_times_x[i]

        scale = 0.0  # A failed trial leaves Z as it is.
        if h > H_MIN and uniform(key, VERDICT_STREAM, trial) < h:
            scale = 1 / np.sqrt(h)
            n_failures = 0
            n_alive -= 1
            alive[slot] = alive[n_alive]
        for i in range(len(Z)):
            v[i] = scale * z_times_x[i]

        trial += 1
        n_failures += 1
        if n_failures > MAX_FAILURES:
            return _STALLED
    return trial
