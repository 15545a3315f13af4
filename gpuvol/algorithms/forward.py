"""Forward sampling for λ = 0, where a draw costs O(d³) once the leverages are known.

A size-s volume sample is a size-d one plus s − d of the other rows, chosen uniformly. The d
rows come one at a time: propose a row in proportion to its leverage, and accept it with the
share of its whitened length that the rows chosen so far do not span (Barthelmé, Tremblay and
Amblard, AISTATS 2023).
"""

from math import log, sqrt

import numpy as np

from gpuvol.algorithms.problem import Problem
from gpuvol.algorithms.proposals import propose
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.progress import Report
from gpuvol.runtime.threads import parallel_map

_ROUNDING = 1e-18  # a chosen row keeps no more than this share of its length, and must fail
_WORK_PER_TASK = 1 << 25


def forward(
    problem: Problem, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    cores = spanning_rows(problem, n_draws, rng, report)
    n_rows, rank = problem.pool.n_rows, cores.shape[1]
    if size == rank:
        return cores
    draws = np.empty((n_draws, size), dtype=np.int64)
    for draw, core in zip(draws, cores, strict=True):
        others = np.sort(rng.choice(n_rows - rank, size - rank, replace=False, shuffle=False))
        # Count the others among the rows outside the core, then step over the core.
        before = others.searchsorted(core - np.arange(rank))
        others += np.repeat(np.arange(rank + 1), np.diff(before, prepend=0, append=len(others)))
        draw[:] = np.insert(others, before, core)
    return draws


def spanning_rows(
    problem: Problem, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    """Volume samples whose size is the rank."""
    frame, rank = problem.frame, problem.rank()
    if not rank or not n_draws:
        return np.empty((n_draws, rank), dtype=np.int64)
    start = np.ascontiguousarray(problem.whitener.T if frame.basis is None else np.eye(rank))
    # Proposals are counted as a coupon collector's are. Another round is cheap on a resident
    # pool and a whole pass on any other, which therefore asks for a wide margin.
    mean, spread = rank * (log(rank) + 1), 1.3 * rank
    margin, room = (1, BLOCK_BYTES // 4) if problem.pool.resident else (16, 4 * BLOCK_BYTES)
    task_size = int(mean + margin * spread) * max(4, _WORK_PER_TASK // (rank + 16) ** 3)
    draws: list[Positions] = []
    while (wanted := n_draws - len(draws)) > 0:
        wanted = min(wanted, max(1, int(room / (8 * mean * (problem.pool.n_columns + 4)))))
        count = int(wanted * mean * (1.2 if wanted > 4 else 1) + margin * sqrt(wanted) * spread)
        positions, leverages, rows = propose(problem, count, rng, with_rows=True)
        rows, thresholds = frame.convert(rows), np.maximum(rng.random(count), _ROUNDING) * leverages
        tasks = [(positions[s], rows[s], thresholds[s]) for s in spans(count, task_size)]
        work = 2 * wanted * rank**3
        for finished in parallel_map(lambda task: _finished_draws(start, *task), tasks, work=work):
            draws.extend(finished)
            report(len(finished))
    return np.sort(draws[:n_draws], axis=1)


def _finished_draws(
    start: Floats, positions: Positions, rows: Floats, thresholds: Floats
) -> Positions:
    """A draw's length is independent of the rows it ends with, so an unfinished one is dropped."""
    chosen = np.empty(len(rows), dtype=np.int64)
    n_chosen = _accept(start, rows, thresholds, np.empty_like(start), chosen)
    return positions[chosen[: n_chosen - n_chosen % len(start)]].reshape(-1, len(start))


@compiled
def _accept(
    start: Floats, rows: Floats, thresholds: Floats, free: Floats, chosen: Positions
) -> int:
    """Go through the proposals, draw after draw, and list those accepted.

    ``free[:n_free]`` whitens a row and keeps what the rows chosen so far do not span.
    """
    rank = len(start)
    parts, combined = np.empty(rank), np.empty(rank)
    n_chosen = n_free = 0
    for proposal in range(len(rows)):
        if n_free == 0:
            n_free = rank
            for i in range(rank):
                for j in range(rank):
                    free[i, j] = start[i, j]
        length = 0.0
        for i in range(n_free):
            part = 0.0
            for j in range(rank):
                part += free[i, j] * rows[proposal, j]
            parts[i] = part
            length += part * part
        if length <= thresholds[proposal]:
            continue
        chosen[n_chosen] = proposal
        n_chosen, n_free = n_chosen + 1, n_free - 1
        # A Householder reflection turns the row onto the last free direction, which is dropped.
        norm = np.sqrt(length) if parts[n_free] > 0 else -np.sqrt(length)
        parts[n_free] += norm
        for j in range(rank):
            combined[j] = 0.0
        for i in range(n_free + 1):
            weight = parts[i] / (norm * parts[n_free])
            for j in range(rank):
                combined[j] += weight * free[i, j]
        for i in range(n_free):
            part = parts[i]
            for j in range(rank):
                free[i, j] -= part * combined[j]
    return n_chosen
