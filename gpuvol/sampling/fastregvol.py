"""FastRegVol as the paper gives it, O(n d²): one trial at a time, compiled, on the CPU.

This is method="sequential". method="fastregvol" makes the same trials in batches: see `batched`.

while |S| > max(s, 2d):
    pick i uniformly from S;  hᵢ = 1 − xᵢᵀZxᵢ
    with probability hᵢ:  remove i from S,  Z += Zxᵢ xᵢᵀZ / hᵢ
finish with RegVol
"""

import numpy as np

from gpuvol.host.linalg import inverse_root
from gpuvol.host.matrix import Matrix
from gpuvol.host.trials import Trials
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.counter_rng import new_key
from gpuvol.runtime.progress import Report, silent
from gpuvol.sampling.preparation.prepared import Prepared
from gpuvol.sampling.problem import Coordinates
from gpuvol.sampling.regvol import regvol_on_rows

_SHRINK_PER_RESTART = 32
_FEWEST_STEPS_PER_RESTART = 4096
_WORK_PER_CALL = 1 << 27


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
