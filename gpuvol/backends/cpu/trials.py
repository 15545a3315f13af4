"""The compiled loop of sequential FastRegVol."""

import numpy as np

from gpuvol.backends.cpu.matrix import Matrix
from gpuvol.backends.cpu.panels import aligned_zeros
from gpuvol.backends.cpu.simd import LANES, prefetch
from gpuvol.backends.cpu.source import Source, load_in_basis, prefetch_row, row_basis
from gpuvol.runtime.arrays import Floats, Positions, round_up
from gpuvol.runtime.clocks import H_MIN
from gpuvol.runtime.counter_rng import uniform
from gpuvol.runtime.jit import compiled

_LOOKAHEAD = 4  # trials
_PICKS, _VERDICTS = 0, 1  # random streams
_MOST_FAILURES = 100_000  # in a row, where each trial succeeds at least half the time


class Trials:
    """One draw in progress. Shuffles the `alive` it is given."""

    def __init__(
        self, matrix: Matrix, basis: Floats | None, alive: Positions, Z: Floats, key: int
    ) -> None:
        self.alive = alive
        self._matrix, self._basis, self._key, self._n_trials = matrix, row_basis(basis), key, 0
        self._Z = aligned_zeros(round_up(len(Z), 4), round_up(len(Z), LANES))
        self._Z[: len(Z), : len(Z)] = Z
        self._work = aligned_zeros(4, round_up(matrix.array.shape[1], LANES))

    def remove(self, count: int) -> None:
        stop = len(self.alive) - count
        source, basis, key = self._matrix.source, self._basis, self._key
        self._n_trials = _run(
            source, basis, self.alive, stop, self._Z, self._work, key, self._n_trials
        )
        if self._n_trials < 0:
            raise ValueError("X changed after the sampler was built; build a new sampler")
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
    x, z, v = work[1], work[2], work[3]
    n_alive, failures = len(alive), 0
    while n_alive > stop:
        # Nearly every trial removes a row, so the coming picks can be guessed and fetched.
        slot = int(uniform(key, _PICKS, trial + 2 * _LOOKAHEAD) * (n_alive - 2 * _LOOKAHEAD))
        prefetch(np.int64(alive.ctypes.data) + 8 * slot)
        slot = int(uniform(key, _PICKS, trial + _LOOKAHEAD) * max(n_alive - _LOOKAHEAD, 0))
        prefetch_row(source, alive[slot])

        slot = int(uniform(key, _PICKS, trial) * n_alive)
        load_in_basis(source, alive[slot], basis, work)
        h = 1.0 - _update_and_multiply(Z, v, x, z)
        scale = 0.0
        if h > H_MIN and uniform(key, _VERDICTS, trial) < h:
            n_alive, failures, scale = n_alive - 1, 0, 1 / np.sqrt(h)
            alive[slot] = alive[n_alive]
        for i in range(len(Z)):
            v[i] = scale * z[i]
        trial, failures = trial + 1, failures + 1
        if failures > _MOST_FAILURES:
            return -1
    return trial


@compiled
def _update_and_multiply(Z: Floats, v: Floats, x: Floats, z: Floats) -> float:
    """Z += vvᵀ left over from the last trial, and z = Zx, in one sweep of Z. Returns xᵀz."""
    leverage = 0.0
    for i in range(0, len(Z), 4):
        v0, v1, v2, v3 = v[i], v[i + 1], v[i + 2], v[i + 3]
        z0 = z1 = z2 = z3 = 0.0
        for j in range(Z.shape[1]):
            a, b = Z[i, j] + v0 * v[j], Z[i + 1, j] + v1 * v[j]
            c, d = Z[i + 2, j] + v2 * v[j], Z[i + 3, j] + v3 * v[j]
            Z[i, j], Z[i + 1, j], Z[i + 2, j], Z[i + 3, j] = a, b, c, d
            z0, z1, z2, z3 = z0 + a * x[j], z1 + b * x[j], z2 + c * x[j], z3 + d * x[j]
        z[i], z[i + 1], z[i + 2], z[i + 3] = z0, z1, z2, z3
        leverage += z0 * x[i] + z1 * x[i + 1] + z2 * x[i + 2] + z3 * x[i + 3]
    return leverage
