"""FastRegVol as the paper gives it, O(n d²): one trial at a time, compiled, on the CPU.

while |S| > max(s, 2d):
    pick i uniformly from S;  hᵢ = 1 − xᵢᵀZxᵢ
    with probability hᵢ:  remove i from S,  Z += Zxᵢ xᵢᵀZ / hᵢ
finish with RegVol
"""

import numpy as np

from gpuvol.engine.matrix import Matrix
from gpuvol.engine.panels import aligned_zeros
from gpuvol.engine.simd import LANES, prefetch
from gpuvol.engine.source import Source, load_in_basis, prefetch_row, row_basis
from gpuvol.engine.tiles import update_and_multiply
from gpuvol.host.linalg import inverse_root
from gpuvol.runtime.arrays import Floats, Positions, round_up, spans
from gpuvol.runtime.clocks import H_MIN, new_key, uniform
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.progress import Report, silent
from gpuvol.runtime.wording import ROWS_CHANGED
from gpuvol.sampling.preparation.prepared import Prepared
from gpuvol.sampling.problem import Coordinates
from gpuvol.sampling.regvol import regvol_on_rows

_SHRINK_PER_RESTART = 32
_FEWEST_STEPS_PER_RESTART = 4096
_WORK_PER_CALL = 1 << 27
_LOOKAHEAD = 4  # trials
_PICKS, _VERDICTS = 0, 1  # random streams
_X, _Z_TIMES_X, _V = 1, 2, 3  # lines of the workspace
_MOST_FAILURES = 100_000  # in a row, where each trial succeeds at least half the time


def sequential(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    problem, coordinates = prepared.problem, prepared.coordinates
    matrix = Matrix(problem.pool.as_block().on_host())
    root = prepared.whitener if coordinates.basis is None else np.eye(coordinates.order)
    draws = [
        _draw(matrix, coordinates, problem.candidates(), root, size, rng, report)
        for _ in range(n_draws)
    ]
    return np.array(draws)


def sequential_on_rows(
    rows: Floats, root: Floats, size: int, rng: np.random.Generator
) -> Positions:
    """One draw from a few rows on the host, already in working coordinates."""
    return _draw(
        Matrix(rows), Coordinates(None, root), np.arange(len(rows)), None, size, rng, silent
    )


def _draw(
    matrix: Matrix,
    coordinates: Coordinates,
    alive: Positions,
    root_of_z: Floats | None,
    size: int,
    rng: np.random.Generator,
    report: Report,
) -> Positions:
    stop = max(size, 2 * coordinates.order)
    share = 1 / max(len(alive) - stop, 1)
    while len(alive) > stop:
        if root_of_z is None:
            gram = matrix.grams([alive], coordinates.basis)[0]
            root_of_z = inverse_root(gram + coordinates.regularizer)
        trials = Trials(matrix, coordinates.basis, alive, root_of_z @ root_of_z.T, new_key(rng))
        # The rounding in Z grows as the rows' Gram matrix shrinks, so Z is rebuilt now and then.
        target = min(len(alive) // _SHRINK_PER_RESTART, len(alive) - _FEWEST_STEPS_PER_RESTART)
        for span in spans(len(alive) - max(target, stop), _WORK_PER_CALL // matrix.row_work):
            trials.remove(span.stop - span.start)
            report(share * (span.stop - span.start))
        alive, root_of_z = np.sort(trials.alive), None
    if len(alive) == size:
        return alive
    return alive[
        regvol_on_rows(coordinates.convert(matrix.take(alive)), coordinates.root, size, rng)
    ]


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
        self._n_trials = _run_trials(
            source, basis, self.alive, stop, self._Z, self._work, key, self._n_trials
        )
        if self._n_trials < 0:
            raise ValueError(ROWS_CHANGED)
        self.alive = self.alive[:stop]


@compiled
def _run_trials(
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
