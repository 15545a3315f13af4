"""Forward sampling for λ = 0, where a draw costs O(d³) once the leverages are known.

A size-s volume sample is a size-d one plus s − d of the other rows, chosen uniformly. The d
rows come one at a time: propose a row in proportion to its leverage, and accept it with the
share of its whitened length that the rows chosen so far do not span (Barthelmé, Tremblay and
Amblard, AISTATS 2023). An upper bound on the leverage serves as well, if the share is taken of it.
"""

from functools import partial
from math import log, sqrt

import numpy as np

from gpuvol.host.algebra import HOST
from gpuvol.host.chain_rule import finished_draws
from gpuvol.protocol import Block, Held
from gpuvol.runtime.arrays import Positions, others_at, spans
from gpuvol.runtime.counter_rng import new_key, uniform
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.progress import Report
from gpuvol.runtime.threads import parallel_map
from gpuvol.sampling.blocked.chain_rule import ChainRule
from gpuvol.sampling.preparation.leverages import rounds
from gpuvol.sampling.preparation.prepared import Prepared

_ROUNDING = 1e-18  # a chosen row keeps no more than this share of its length, and must fail
_ROUNDING_IN_BLOCKS = 1e-12  # where lengths come from subtracting squares
_WORK_PER_TASK = 1 << 23
BLOCKED_FROM = 192  # columns


def forward(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    cores = spanning_rows(prepared, n_draws, rng, report)
    n_rows, rank = prepared.problem.pool.n_rows, cores.shape[1]
    if size == rank:
        return cores
    draws = np.empty((n_draws, size), dtype=np.int64)
    for draw, core in zip(draws, cores, strict=True):
        if size > n_rows // 32:
            _fill_by_scanning(core, n_rows, new_key(rng), draw)
        else:
            others = rng.choice(n_rows - rank, size - rank, replace=False, shuffle=False)
            draw[:] = np.sort(np.append(core, others_at(others, core)))
    return draws


@compiled
def _fill_by_scanning(core: Positions, n_rows: int, key: int, draw: Positions) -> None:
    """Add uniform rows to the core by selection sampling, which needs no sort."""
    filled = passed = 0  # rows in the draw, and those of the core among them
    for row in range(n_rows):
        if filled == len(draw):
            break
        draw[filled] = row
        if passed < len(core) and core[passed] == row:
            filled, passed = filled + 1, passed + 1
        else:
            ahead = len(core) - passed
            filled += uniform(key, 0, row) * (n_rows - row - ahead) < len(draw) - filled - ahead


def spanning_rows(
    prepared: Prepared, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    """Volume samples whose size is the rank."""
    coordinates, rank = prepared.coordinates, prepared.rank
    if not rank or not n_draws:
        return np.empty((n_draws, rank), dtype=np.int64)
    if rank >= BLOCKED_FROM:
        return np.sort(_in_blocks(prepared, n_draws, rng, report), axis=1)
    start = prepared.whitener.T if coordinates.basis is None else np.eye(rank)
    # Proposals are counted as a coupon collector's are.
    mean, spread = rank * (log(rank + 0.5) + np.euler_gamma), 1.3 * rank
    margin, room = prepared.leverages.margin, prepared.leverages.room
    draws_per_task = max(8, _WORK_PER_TASK // (rank + 16) ** 3)
    draws: list[Positions] = []
    for missing in rounds(lambda: n_draws - len(draws)):
        wanted = min(missing, max(1, int(room / (8 * mean * (len(prepared.whitener) + 4)))))
        n_tasks = -(-wanted // draws_per_task)
        count = int((wanted + n_tasks - 1) * mean + margin * sqrt(wanted) * spread) + 1
        positions, weights, rows = prepared.leverages.propose(
            count, rng, with_rows=True, exact=False
        )
        count = len(positions)
        rows, thresholds = (
            coordinates.convert(rows),
            np.maximum(rng.random(count), _ROUNDING) * weights,
        )
        tasks = [(positions[s], rows[s], thresholds[s]) for s in spans(count, -(-count // n_tasks))]
        run = partial(finished_draws, start, wanted)
        for finished in parallel_map(run, tasks, work=2 * wanted * rank**3):
            draws.extend(finished)
            report(len(finished))
    return np.sort(draws[:n_draws], axis=1)


def _in_blocks(
    prepared: Prepared, n_draws: int, rng: np.random.Generator, report: Report
) -> list[Positions]:
    leverages, rank, block = prepared.leverages, prepared.rank, prepared.leverages.block
    chain = ChainRule(block.algebra if block else HOST, prepared.whitener)
    each = rank * (log(rank) + np.euler_gamma + 1.3 * min(leverages.margin, 3))
    most = 4 * leverages.room // (8 * (4 if block else len(prepared.whitener)))
    draws: list[Positions] = []
    for _ in rounds(lambda: (n_draws - len(draws) - 1) * rank + chain.n_missing):
        count = int(min((n_draws - len(draws)) * each, most)) + 1
        positions, weights, rows = leverages.propose(count, rng, with_rows=not block, exact=False)
        thresholds = np.maximum(rng.random(len(positions)), _ROUNDING_IN_BLOCKS) * weights
        fetch = partial(_fetch, block, positions) if block else rows.__getitem__
        finished = chain.feed(positions, thresholds, fetch, n_draws - len(draws))
        draws.extend(finished)
        report(len(finished))
    return draws


def _fetch(block: Block, positions: Positions, span: slice) -> Held:
    return block.fetch(positions[span], None)
