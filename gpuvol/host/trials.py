"""The compiled loop of sequential FastRegVol."""

import numpy as np

from gpuvol.host.matrix import Matrix
from gpuvol.host.panels import aligned_zeros
from gpuvol.host.simd import LANES, prefetch
from gpuvol.host.source import Source, load_in_basis, prefetch_row, row_basis
from gpuvol.host.tiles import update_and_multiply
from gpuvol.runtime.arrays import Floats, Positions, round_up
from gpuvol.runtime.clocks import H_MIN
from gpuvol.runtime.counter_rng import uniform
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.wording import ROWS_CHANGED

_LOOKAHEAD = 4  # trials
_PICKS, _VERDICTS = 0, 1  # random streams
_X, _Z_TIMES_X, _V = 1, 2, 3  # lines of the workspace
_MOST_FAILURES = 100_000  # in a row, where each trial succeeds at least half the time


class Trials:
    """One draw in progress. Shuffles the `alive` it is given."""

    def __init__(
        self, matrix: Matrix, basis: Floats | None, alive: Positions, Z: Floats, key: int
    ) -> None:
        self.alive = alive
        self._matrix, self._basis, self._key, self._n_trials = matrix, row_basis(basis), key, 0
        self._Z = aligned_zeros(round_up(len(Z), LANES), round_up(len(Z), LANES))
        self._Z[: len(Z), : len(Z)] = Z
        self._work = aligned_zeros(4, round_up(matrix.array.shape[1], LANES))

    def remove(self, count: int) -> None:
        stop = len(self.alive) - count
        source, basis, key = self._matrix.source, self._basis, self._key
        self._n_trials = _run(
            source, basis, self.alive, stop, self._Z, self._work, key, self._n_trials
        )
        if self._n_trials < 0:
            raise ValueError(ROWS_CHANGED)
        self.alive = self.alive[:stop]


@compiled
def _run(
    source: Source,
    basis: Floats,
    alive: Positions,
    stop: int,
    Z: Floats,
    work: Floats,
    key: int,
    trial: int,
) -> int:
    x, z, v = work[_X], work[_Z_TIMES_X], work[_V]
    n_alive, failures = len(alive), 0
    while n_alive > stop:
        # Nearly every trial removes a row, so the coming picks can be guessed and fetched.
        slot = int(uniform(key, _PICKS, trial + 2 * _LOOKAHEAD) * (n_alive - 2 * _LOOKAHEAD))
        prefetch(np.int64(alive.ctypes.data) + 8 * slot)
        slot = int(uniform(key, _PICKS, trial + _LOOKAHEAD) * max(n_alive - _LOOKAHEAD, 0))
        prefetch_row(source, alive[slot])

        slot = int(uniform(key, _PICKS, trial) * n_alive)
        load_in_basis(source, alive[slot], basis, work)
        for i in range(0, len(Z), LANES):  # one sweep of Z also applies the last trial's update
            update_and_multiply(Z, i, work, _X, _Z_TIMES_X, _V)
        h, scale = 1.0, 0.0
        for i in range(len(Z)):
            h -= x[i] * z[i]
        if h > H_MIN and uniform(key, _VERDICTS, trial) < h:
            n_alive, failures, scale = n_alive - 1, 0, 1 / np.sqrt(h)
            alive[slot] = alive[n_alive]
        for i in range(len(Z)):
            v[i] = scale * z[i]
        trial, failures = trial + 1, failures + 1
        if failures > _MOST_FAILURES:
            return -1
    return trial
