"""The four exact methods by name, and the choice among them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.progress import Report
from gpuvol.sampling.batched.draws import fastregvol, working_bytes
from gpuvol.sampling.fastregvol import sequential
from gpuvol.sampling.forward import forward
from gpuvol.sampling.problem import Problem
from gpuvol.sampling.regvol import regvol

Algorithm: TypeAlias = Callable[[Problem, int, int, np.random.Generator, Report], Positions]

ALGORITHMS: dict[str, Algorithm] = {
    "regvol": regvol,
    "fastregvol": fastregvol,
    "sequential": sequential,
    "forward": forward,
}


def fastest(problem: Problem, size: int) -> str:
    if problem.is_plain:
        return "forward"
    n, d = problem.n_candidates, problem.pool.n_columns
    if problem.pool.resident and not memory.fits(working_bytes(n, d, size)):
        return "sequential"
    if not problem.pool.resident or problem.pool.on_gpu:
        return "fastregvol"
    # Measured: with fewer removals than this, the batches' factorizations do not pay.
    return "sequential" if n - size < 16_000 + 600_000 / d else "fastregvol"


def draw(
    problem: Problem, method: str, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    """Sorted rows, one draw to a line, for a size that the law allows."""
    n, d = problem.n_candidates, problem.pool.n_columns
    if size in (0, n) or not n_draws:
        problem.prepare()  # nothing to choose, but X must still be sound
        rows = problem.candidates() if size == n else np.arange(size)
        return np.tile(rows, (n_draws, 1))
    if method == "auto":
        method = fastest(problem, size)
    if method == "fastregvol":
        memory.require(
            working_bytes(n, d, size),
            f"fastregvol on {d:,} columns",
            "use method='sequential', or fewer columns",
        )
    return ALGORITHMS[method](problem, size, n_draws, rng, report)
