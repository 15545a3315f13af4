"""RegVol, O((n − s + d) n d): keep every h current, and remove rows in proportion to it.

    Z = (XᵀX + λI)⁻¹,  hⱼ = 1 − xⱼᵀZxⱼ            Removals.restart
    while |S| > s:                                Removals.remove
        remove i from S with probability ∝ hᵢ
        v = Zxᵢ / √hᵢ,  hⱼ −= (xⱼᵀv)²,  Z += vvᵀ

Many draws advance together, so that one read of X serves them all.
"""

import numpy as np

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.host.dual import dual_removals
from gpuvol.host.linalg import inverse_root
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import Floats, Mask, Positions, spans
from gpuvol.runtime.counter_rng import new_keys
from gpuvol.runtime.progress import Report, silent
from gpuvol.sampling.problem import Frame, Problem

_STATE_BYTES = 256 << 20  # for the draws that advance together
_FEWEST_STEPS_PER_RESTART = 256
_WORK_PER_CALL = 1 << 28  # multiply-adds between chances to report, or to notice Ctrl-C


def regvol(
    problem: Problem, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    frame, block = problem.frame, problem.pool.as_block()
    alive = np.ones(problem.pool.n_rows, dtype=bool)
    alive[problem.keep] = False
    together = _STATE_BYTES // (20 * len(alive) + 24 * frame.order**2)
    groups = [group.stop - group.start for group in spans(n_draws, together)]
    return np.concatenate([_draw(block, frame, alive, size, k, rng, report) for k in groups])


def regvol_on_rows(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """One draw from a few rows on the host, already in working coordinates."""
    everyone = np.ones(len(rows), dtype=bool)
    return _draw(CpuBlock(rows), Frame(None, root), everyone, size, 1, rng, silent)[0]


def _draw(
    block: Block,
    frame: Frame,
    alive: Mask,
    size: int,
    n_draws: int,
    rng: np.random.Generator,
    report: Report,
) -> Positions:
    n_alive, stop = int(alive.sum()), max(size, frame.order)
    share = n_draws / max(n_alive - stop, 1)
    steps_per_call = _WORK_PER_CALL // (n_draws * (block.shape[0] * block.shape[1] + 256))
    removals = block.removals(alive, new_keys(rng, n_draws), frame.basis)
    while n_alive > stop:
        # h and Z drift, so they are rebuilt from the rows whenever a quarter of them has gone.
        grams = removals.grams() + frame.regularizer
        removals.restart(np.array([inverse_root(gram) for gram in grams]))
        phase = range(max(n_alive - max(n_alive // 4, _FEWEST_STEPS_PER_RESTART), stop), n_alive)
        for span in spans(len(phase), steps_per_call):
            removals.remove(phase[span])
            report(share * len(phase[span]))
        n_alive = phase.start
    draws = removals.survivors()
    if n_alive == size:
        return draws
    rows = frame.convert(block.take(draws.ravel())).reshape(n_draws, n_alive, -1)
    chosen = [dual_removals(own, frame.root, size, rng) for own in rows]
    return np.take_along_axis(draws, np.array(chosen), axis=1)
