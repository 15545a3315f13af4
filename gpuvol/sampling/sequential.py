"""FastRegVol as the paper gives it, O(n d²): one trial at a time, on the CPU.

    while |S| > max(s, 2d):                                     Trials, PlainTrials
        pick i uniformly from S;  hᵢ = 1 − xᵢᵀZxᵢ
        with probability hᵢ:  remove i from S,  Z += Zxᵢ xᵢᵀZ / hᵢ
    finish with RegVol                                          regvol_on_rows

This is rejection sampling, so each removal is in proportion to h, as in RegVol. The leverages sum
to at most d, so above 2d rows at least half of the trials succeed.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from gpuvol.cpu_kernels.clocks import (
    H_MIN,
    MAX_FAILURES,
    PICK_STREAM,
    VERDICT_STREAM,
    new_key,
    uniforms,
)
from gpuvol.cpu_kernels.plain import PlainMatrix, in_basis
from gpuvol.linalg.factorizations import inverse_root
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.progress import ProgressCallback, silent
from gpuvol.runtime.wording import ROWS_CHANGED
from gpuvol.sampling.prepare import Prepared
from gpuvol.sampling.problem import Coordinates
from gpuvol.sampling.regvol import regvol_on_rows

if TYPE_CHECKING:  # These import Numba, which a small problem does without.
    from gpuvol.cpu_kernels.dense import DenseMatrix
    from gpuvol.cpu_kernels.trials import Trials

# The rounding in Z grows as the rows' Gram matrix shrinks. So Z is rebuilt when the rows alive have
# fallen by this factor, and by at least this many.
_SHRINK_PER_RESTART = 32
_FEWEST_STEPS_PER_RESTART = 4096

_WORK_PER_CALL = 1 << 28  # The multiply-adds between chances to report, or to notice Ctrl-C.
_OVERHEAD_COLUMNS = 16  # Picking and loading a row cost about as much as this many more columns.

# These two are for `PlainTrials`, and change only its speed.
_TRIALS_PER_RUN = 64
_NUMBERS_AT_ONCE = 4096


def sequential(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: ProgressCallback
) -> Positions:
    """Draw one trial at a time, and return the sorted rows of each draw, as (n_draws, size)."""
    problem = prepared.problem
    rows = problem.pool.as_block().on_host()
    matrix = _matrix_of(rows, small=problem.is_small(n_draws))
    root_of_z = prepared.root_of_z
    draws = [
        _draw(matrix, prepared.coordinates, problem.candidates(), root_of_z, size, rng, report)
        for _ in range(n_draws)
    ]
    return np.array(draws)


def sequential_on_rows(
    rows: Floats, root: Floats, size: int, rng: np.random.Generator, *, small: bool
) -> Positions:
    """Make one draw from a few rows on the host, and return its (size,) indices into them.

    The rows and the regularizer's `root` are already in working coordinates.
    """
    coordinates = Coordinates(basis=None, root=root)
    alive = np.arange(len(rows))
    return _draw(_matrix_of(rows, small=small), coordinates, alive, None, size, rng, silent)


def _matrix_of(rows: NDArray[Any], *, small: bool) -> "PlainMatrix | DenseMatrix":
    if small:
        return PlainMatrix(rows)
    from gpuvol.cpu_kernels.dense import DenseMatrix

    return DenseMatrix(rows)


def _begin_trials(
    matrix: "PlainMatrix | DenseMatrix", basis: Floats | None, alive: Positions, Z: Floats, key: int
) -> "PlainTrials | Trials":
    if isinstance(matrix, PlainMatrix):
        return PlainTrials(matrix, basis, alive, Z, key)
    from gpuvol.cpu_kernels.trials import Trials

    return Trials(matrix, basis, alive, Z, key)


def _draw(
    matrix: "PlainMatrix | DenseMatrix",
    coordinates: Coordinates,
    alive: Positions,
    root_of_z: Floats | None,
    size: int,
    rng: np.random.Generator,
    report: ProgressCallback,
) -> Positions:
    """Return the `size` rows of `alive` that stay. `root_of_z` is T with T Tᵀ = Z, if known."""
    stop = max(size, 2 * coordinates.order)
    progress_per_step = 1 / max(len(alive) - stop, 1)
    steps_per_call = _WORK_PER_CALL // (matrix.shape[1] + _OVERHEAD_COLUMNS) ** 2

    while len(alive) > stop:
        if root_of_z is None:
            gram = matrix.grams([alive], coordinates.basis)[0]
            root_of_z = inverse_root(gram + coordinates.regularizer)
        Z = root_of_z @ root_of_z.T
        trials = _begin_trials(matrix, coordinates.basis, alive, Z, new_key(rng))
        restart_at = min(len(alive) // _SHRINK_PER_RESTART, len(alive) - _FEWEST_STEPS_PER_RESTART)
        for span in spans(len(alive) - max(restart_at, stop), steps_per_call):
            n_steps = span.stop - span.start
            trials.remove(n_steps)
            report(progress_per_step * n_steps)
        alive = np.sort(trials.alive)
        root_of_z = None

    if len(alive) == size:
        return alive
    rows = coordinates.convert(matrix.take(alive))
    return alive[regvol_on_rows(rows, coordinates.root, size, rng)]


class PlainTrials:
    """The state of one draw between two rebuildings of Z, in plain NumPy.

    Nearly every trial removes its row. So the picks of a run of trials are made as if all would,
    and the run is cut short after the first that does not. `cpu_kernels.trials.Trials` makes the
    same trials one by one.
    """

    def __init__(
        self, matrix: PlainMatrix, basis: Floats | None, alive: Positions, Z: Floats, key: int
    ) -> None:
        self._rows = in_basis(matrix.array, basis)
        self._alive: list[int] = alive.tolist()
        self._Z = Z
        self._key = key
        self._n_trials = 0
        self._picks = np.empty(0)  # These are the random numbers of the coming trials.
        self._verdicts = np.empty(0)

    @property
    def alive(self) -> Positions:
        return np.array(self._alive, dtype=np.int64)

    def remove(self, count: int) -> None:
        """Make trials until `count` more rows are gone."""
        stop = len(self._alive) - count
        n_failures = 0
        while len(self._alive) > stop:
            n_removed = self._run(min(len(self._alive) - stop, _TRIALS_PER_RUN))
            n_failures = 0 if n_removed else n_failures + 1
            if n_failures > MAX_FAILURES:
                raise ValueError(ROWS_CHANGED)

    def _run(self, length: int) -> int:
        """Make up to `length` trials, until one fails, and return how many rows they remove."""
        if len(self._picks) < length:
            trials = self._n_trials + np.arange(_NUMBERS_AT_ONCE)
            self._picks = uniforms(self._key, PICK_STREAM, trials)
            self._verdicts = np.maximum(uniforms(self._key, VERDICT_STREAM, trials), H_MIN)

        # Each pick is taken out of the list, and the last row fills its slot.
        alive = self._alive
        slots = (self._picks[:length] * (len(alive) - np.arange(length))).astype(int).tolist()
        picked = []
        for slot in slots:
            picked.append(alive[slot])
            alive[slot] = alive[-1]
            alive.pop()
        n_removed = self._remove_until_failure(self._rows[picked], self._verdicts[:length])

        # The picks from the failed one on are undone, the last first.
        for trial in reversed(range(n_removed, length)):
            alive.append(picked[trial])
            slot = slots[trial]
            alive[slot], alive[-1] = alive[-1], alive[slot]

        n_made = min(n_removed + 1, length)
        self._n_trials += n_made
        self._picks = self._picks[n_made:]
        self._verdicts = self._verdicts[n_made:]
        return n_removed

    def _remove_until_failure(self, X: Floats, thresholds: Floats) -> int:
        """Take rows out of Z in turn while each one's h is above its threshold, and count them."""
        XZ = X @ self._Z
        # With RᵀR = I − X Z Xᵀ, the square of R[i, i] is row i's h once the earlier rows are gone.
        R, failed_at = lapack.dpotrf(np.eye(len(X)) - XZ @ X.T, clean=False)
        n_factored = failed_at - 1 if failed_at else len(X)
        h = np.square(R.diagonal()[:n_factored])
        is_removed = h > thresholds[:n_factored]
        n_removed = n_factored if is_removed.all() else int(is_removed.argmin())
        if n_removed:
            # By Woodbury's identity, Z gains VᵀV, where V = R⁻ᵀ X Z over the rows removed.
            V, _ = lapack.dtrtrs(R[:n_removed, :n_removed], XZ[:n_removed], trans=True)
            self._Z = self._Z + V.T @ V
        return n_removed
