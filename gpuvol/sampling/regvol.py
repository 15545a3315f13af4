"""RegVol, O((n − s + d) n d): keep every h current, and remove rows in proportion to it.

    Z = (XᵀX + λI)⁻¹,  hⱼ = 1 − xⱼᵀZxⱼ            Removals.restart
    while |S| > s:                                Removals.remove
        remove i from S with probability ∝ hᵢ
        v = Zxᵢ / √hᵢ,  hⱼ −= (xⱼᵀv)²,  Z += vvᵀ

Many draws advance together, so that one read of X serves them all.
"""

import numpy as np

from gpuvol.engine.matrix import Matrix
from gpuvol.engine.regvol_kernels import CpuRemovals
from gpuvol.host.dual import dual_removals
from gpuvol.host.linalg import inverse_root
from gpuvol.protocol import Block, Removals
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.clocks import new_keys
from gpuvol.runtime.progress import Report, silent
from gpuvol.sampling.preparation.prepared import Prepared
from gpuvol.sampling.problem import Coordinates

_STATE_BYTES = 256 << 20  # for the draws that advance together
_FEWEST_STEPS_PER_RESTART = 256
_WORK_PER_CALL = 1 << 28  # multiply-adds between chances to report, or to notice Ctrl-C


def regvol(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    problem, coordinates = prepared.problem, prepared.coordinates
    block, alive = problem.pool.as_block(), np.ones(problem.pool.n_rows, dtype=bool)
    alive[problem.keep] = False
    draws = []
    for group in spans(n_draws, _STATE_BYTES // (20 * len(alive) + 24 * coordinates.order**2)):
        count = group.stop - group.start
        removals = block.removals(alive, new_keys(rng, count), coordinates.basis)
        draws.append(
            _draw(block, removals, coordinates, problem.n_candidates, size, count, rng, report)
        )
    return np.concatenate(draws)


def regvol_on_rows(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """One draw from a few rows on the host, already in working coordinates."""
    matrix = Matrix(rows)
    removals = CpuRemovals(matrix, np.ones(len(rows), dtype=bool), new_keys(rng, 1), None)
    return _draw(matrix, removals, Coordinates(None, root), len(rows), size, 1, rng, silent)[0]


def _draw(
    block: Block | Matrix,
    removals: Removals,
    coordinates: Coordinates,
    n_alive: int,
    size: int,
    n_draws: int,
    rng: np.random.Generator,
    report: Report,
) -> Positions:
    stop = max(size, coordinates.order)
    share = n_draws / max(n_alive - stop, 1)
    steps_per_call = _WORK_PER_CALL // (n_draws * (block.shape[0] * block.shape[1] + 256))
    while n_alive > stop:
        # h and Z drift, so they are rebuilt from the rows whenever a quarter of them has gone.
        grams = removals.grams() + coordinates.regularizer
        removals.restart(np.array([inverse_root(gram) for gram in grams]))
        phase = range(max(n_alive - max(n_alive // 4, _FEWEST_STEPS_PER_RESTART), stop), n_alive)
        for span in spans(len(phase), steps_per_call):
            removals.remove(phase[span])
            report(share * len(phase[span]))
        n_alive = phase.start
    draws = removals.survivors()
    if n_alive == size:
        return draws
    rows = coordinates.convert(block.take(draws.ravel())).reshape(n_draws, n_alive, -1)
    chosen = [dual_removals(own, coordinates.root, size, rng) for own in rows]
    return np.take_along_axis(draws, np.array(chosen), axis=1)
