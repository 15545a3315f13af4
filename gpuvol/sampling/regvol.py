"""RegVol, O((n − s + d) n d): keep every h current, and remove rows in proportion to it.

    Z = (XᵀX + λI)⁻¹,  hⱼ = 1 − xⱼᵀZxⱼ            Removals.restart
    while |S| > s:                                Removals.remove
        remove i from S with probability ∝ hᵢ
        v = Zxᵢ / √hᵢ,  hⱼ −= (xⱼᵀv)²,  Z += vvᵀ

Many draws advance together, so that one read of X serves them all. From d rows down, `dual` takes
over.
"""

import numpy as np

from gpuvol.cpu_kernels.clocks import new_keys
from gpuvol.cpu_kernels.plain import PlainMatrix, PlainRemovals
from gpuvol.linalg.factorizations import inverse_root
from gpuvol.protocol import Block, Removals
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.progress import ProgressCallback, silent
from gpuvol.runtime.sizes import is_small
from gpuvol.sampling.dual import dual_removals
from gpuvol.sampling.prepare import Prepared
from gpuvol.sampling.problem import Coordinates

_STATE_BYTES = 256 << 20  # The memory allowed for the draws that advance together.
_FEWEST_STEPS_PER_RESTART = 256  # A restart costs as much as d steps, and these few drift little.
_WORK_PER_CALL = 1 << 28  # The multiply-adds between chances to report, or to notice Ctrl-C.
_WORK_PER_STEP = 256  # What a step costs beyond reading X, in multiply-adds.


def regvol(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: ProgressCallback
) -> Positions:
    """Draw by RegVol, and return the sorted rows of each draw, as (n_draws, size)."""
    problem = prepared.problem
    coordinates = prepared.coordinates
    block = problem.pool.as_block()
    alive = np.ones(problem.pool.n_rows, dtype=bool)
    alive[problem.keep] = False

    # A draw holds a few numbers for each row, and three square matrices.
    bytes_per_draw = 20 * len(alive) + 24 * coordinates.order**2
    draws = []
    for group in spans(n_draws, _STATE_BYTES // bytes_per_draw):
        n_together = group.stop - group.start
        removals = block.removals(alive, new_keys(rng, n_together), coordinates.basis)
        draws.append(
            _draw(block, removals, coordinates, problem.n_candidates, size, n_together, rng, report)
        )
    return np.concatenate(draws)


def regvol_on_rows(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """Make one draw from a few rows on the host, and return its (size,) indices into them.

    The rows and the regularizer's `root` are already in working coordinates.
    """
    matrix = PlainMatrix(rows)
    alive = np.ones(len(rows), dtype=bool)
    keys = new_keys(rng, 1)
    removals: Removals
    # Even for a large pool, NumPy is nearly as quick on these few rows, and compiles nothing.
    if is_small(*rows.shape):
        removals = PlainRemovals(matrix, alive, keys, None)
    else:
        from gpuvol.cpu_kernels.dense import DenseMatrix
        from gpuvol.cpu_kernels.regvol import CpuRemovals

        removals = CpuRemovals(DenseMatrix(rows), alive, keys, None)
    coordinates = Coordinates(basis=None, root=root)
    draws = _draw(matrix, removals, coordinates, len(rows), size, 1, rng, silent)
    return draws[0]


def _draw(
    block: Block | PlainMatrix,
    removals: Removals,
    coordinates: Coordinates,
    n_alive: int,
    size: int,
    n_draws: int,
    rng: np.random.Generator,
    report: ProgressCallback,
) -> Positions:
    """Take the draws of `removals` from `n_alive` rows down to `size`, as (n_draws, size)."""
    n_rows, n_columns = block.shape
    stop = max(size, coordinates.order)
    progress_per_step = n_draws / max(n_alive - stop, 1)
    steps_per_call = _WORK_PER_CALL // (n_draws * (n_rows * n_columns + _WORK_PER_STEP))

    while n_alive > stop:
        # h and Z drift, so they are rebuilt from the rows whenever a quarter of them has gone.
        grams = removals.grams() + coordinates.regularizer
        removals.restart(np.array([inverse_root(gram) for gram in grams]))
        n_steps = max(n_alive // 4, _FEWEST_STEPS_PER_RESTART)
        n_left = max(n_alive - n_steps, stop)
        steps = range(n_left, n_alive)  # These only select random numbers, and must not repeat.
        for span in spans(len(steps), steps_per_call):
            removals.remove(steps[span])
            report(progress_per_step * len(steps[span]))
        n_alive = n_left

    survivors = removals.survivors(n_alive)
    if n_alive == size:
        return survivors
    values = coordinates.convert(block.take(survivors.ravel()))
    rows_of_draws = values.reshape(n_draws, n_alive, -1)
    chosen = [dual_removals(rows, coordinates.root, size, rng) for rows in rows_of_draws]
    return np.take_along_axis(survivors, np.array(chosen), axis=1)
