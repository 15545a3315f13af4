"""The one place that decides which method runs, and in which passes the pool is read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuvol.host import linalg
from gpuvol.protocol import Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.progress import Report
from gpuvol.sampling.batched.schedule import BUNDLES_FROM, Schedule, handover_size, schedule_for
from gpuvol.sampling.fastregvol import fastregvol, in_batches
from gpuvol.sampling.forward import forward
from gpuvol.sampling.preparation import wide
from gpuvol.sampling.preparation.first_pass import FirstPass, first_pass
from gpuvol.sampling.preparation.prepared import Prepared, prepared_from
from gpuvol.sampling.problem import Problem
from gpuvol.sampling.regvol import regvol
from gpuvol.sampling.sequential import sequential

_SAMPLERS = {
    "regvol": regvol,
    "fastregvol": fastregvol,
    "sequential": sequential,
    "forward": forward,
}
METHODS = ("auto", *_SAMPLERS)


@dataclass(frozen=True)
class Plan:
    """How to draw from one problem, by a method that was asked for or by "auto"."""

    problem: Problem
    method: str
    pool_of: Callable[[Floats], Pool]  # opens a host array

    def __post_init__(self) -> None:
        pool = self.problem.pool
        if self.method in ("regvol", "sequential") and pool.remote:
            pool.as_block()  # refuses now, and not after a pass over X
        if self.method == "forward" and not self.problem.is_plain:
            raise ValueError("method='forward' needs lam=0 and no keep; use method='auto'")
        order = min(pool.n_columns, 2 * pool.n_rows) if self._is_wide else pool.n_columns
        cure = "reduce the number of columns first"
        memory.require(64 * order**2, f"working on {order:,} columns", cure)

    def prepare(self) -> Prepared:
        problem = wide.narrowed(self.problem, self.pool_of) if self._is_wide else self.problem
        pool, may_go_forward = problem.pool, self.method in ("auto", "forward") and problem.is_plain
        both = pool.as_block().gram_and_envelope() if may_go_forward and pool.resident else None
        if both and (factors := linalg.trusted_cholesky(both[0], pool.precision)):
            found = FirstPass(pool.n_rows, factors[0], np.empty((0, pool.n_columns)))
            return prepared_from(problem, found, in_place=True, envelope=both[1])
        return prepared_from(problem, first_pass(problem), in_place=pool.resident)

    def draw(
        self, prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: Report
    ) -> Positions:
        """Sorted rows in the caller's numbering, one draw to a line."""
        problem = prepared.problem
        self.check_size(prepared, size)
        if size in (0, problem.n_candidates) or not n_draws:
            each = problem.candidates() if size and n_draws else np.arange(size)
            rows = np.tile(each, (n_draws, 1))
        elif schedule := self._schedule(problem, size):
            coordinates = prepared.coordinates
            rows, _ = in_batches(problem, coordinates, schedule, size, n_draws, rng, report)
        else:
            rows = _SAMPLERS[self._method(problem, size)](prepared, size, n_draws, rng, report)
        return problem.as_given(rows)

    def draw_once(
        self, size: int, n_draws: int, rng: np.random.Generator, report: Report
    ) -> tuple[Positions, int]:
        """The same with nothing prepared, which may save a pass. Also the rank of XᵀX + diag(λ)."""
        problem = self.problem
        if problem.pool.knows_n_rows:
            _check_not_too_many(problem, size)
            surely_allowed = size >= (np.count_nonzero(problem.penalties == 0) or 1)
            can_share = surely_allowed and size < problem.n_candidates and not self._is_wide
            if can_share and n_draws and (schedule := self._schedule(problem, size)):
                rows, coordinates = in_batches(problem, None, schedule, size, n_draws, rng, report)
                return problem.as_given(rows), coordinates.rank
        prepared = self.prepare()
        return self.draw(prepared, size, n_draws, rng, report), prepared.coordinates.rank

    def check_size(self, prepared: Prepared, size: int, *, repeats: bool = False) -> None:
        if not repeats:
            _check_not_too_many(self.problem, size)
        if size >= np.count_nonzero(self.problem.penalties == 0) or size >= prepared.smallest_size:
            return
        what = "the rank of X" if self.problem.is_plain else "the rank that lam and keep leave open"
        least, lam = prepared.smallest_size, self.lam_for_dimension(max(size, 0.5), prepared)
        raise ValueError(
            f"size {size} is below {what}, {least}, so no such set of rows has any volume; "
            f"ask for {least} or more, or volume-sample with lam={1.05 * lam:.2g}, "
            "which brings the effective dimension down to that size"
        )

    def lam_for_dimension(self, dimension: float, prepared: Prepared | None = None) -> float:
        if self._is_wide:
            root = wide.all_rows(self.problem)
        else:
            root = (prepared.found if prepared else first_pass(self.problem)).root
        singular = _singular_values(root, self.problem.pool.precision)
        return _lam_for(singular, dimension)

    @property
    def _is_wide(self) -> bool:
        pool = self.problem.pool
        return not pool.remote and pool.n_columns > pool.n_rows

    def _method(self, problem: Problem, size: int) -> str:
        return fastest(problem, size) if self.method == "auto" else self.method

    def _schedule(self, problem: Problem, size: int) -> Schedule | None:
        """None unless the draw is to go in batches."""
        if self._method(problem, size) != "fastregvol":
            return None
        pool, schedule = problem.pool, _batches(problem, size)
        purpose = f"fastregvol on {pool.n_columns:,} columns{' on the GPU' * pool.on_gpu}"
        cure = "use fewer columns"
        if (spare := _spare_bytes(pool)) < 0:
            cure += ", or backend='numpy'" if pool.on_gpu else ", or method='sequential'"
            least = memory.least_working_bytes(pool.n_rows, pool.n_columns)
            raise memory.too_large(least, least + spare, purpose, cure)
        if schedule and not pool.resident:
            memory.require(schedule.streamed_bytes(pool.n_columns), purpose, cure)
        return schedule


def _spare_bytes(pool: Pool) -> float:
    """Where the rows are, beyond the least that a draw needs."""
    if not pool.resident:
        return np.inf
    least = memory.least_working_bytes(pool.n_rows, pool.n_columns)
    if least <= memory.BLOCK_BYTES and not pool.on_gpu:
        return np.inf  # asking would take longer than many a draw
    return pool.as_block().algebra.spare_bytes() - least


def fastest(problem: Problem, size: int) -> str:
    if problem.is_plain:
        return "forward"
    pool = problem.pool
    if not pool.resident or pool.sparse:
        return "fastregvol"
    if not pool.on_gpu and _spare_bytes(pool) < 0:
        return "sequential"
    if pool.on_gpu or pool.n_columns >= BUNDLES_FROM:
        return "fastregvol"
    # Measured: with fewer removals than this, the batches' factorizations do not pay.
    few = problem.n_candidates - size < 16_000 + 600_000 / pool.n_columns
    return "sequential" if few else "fastregvol"


def _batches(problem: Problem, size: int) -> Schedule | None:
    n, d = problem.n_candidates, problem.pool.n_columns
    if n <= handover_size(d):
        return None
    most = _spare_bytes(problem.pool) / (2 * 8 * d**2)  # the other half is for the rounds
    return schedule_for(n, d, size, in_place=problem.pool.resident, most_batches=most)


def _check_not_too_many(problem: Problem, size: int) -> None:
    if size > problem.n_candidates:
        given = {"kept": problem.keep, "excluded": problem.excluded}
        ways = [way for way, rows in given.items() if rows.size]
        which = f" that are not {' or '.join(ways)}" if ways else ""
        raise ValueError(
            f"size is {size:,}, but X has only {problem.n_candidates:,} rows{which}; "
            "ask for no more than that"
        )


def _singular_values(root: Floats, precision: Floats) -> Floats:
    """Those that are not zero."""
    singular = np.linalg.svd(root, compute_uv=False)[: linalg.rank(root, precision)]
    return singular[singular > 0].astype(np.float64)


def _lam_for(singular: Floats, dimension: float) -> float:
    """The effective dimension d_λ = Σ σ² / (σ² + λ), solved for λ."""
    from scipy.optimize import brentq
    from scipy.special import expit

    if dimension >= len(singular):
        return 0.0
    log_squares = 2 * np.log(singular)  # logarithms, because σ² can overflow
    log_lam = brentq(
        lambda log_lam: expit(log_squares - log_lam).sum() - dimension,
        log_squares[-1] - 800,
        log_squares[0] + 800,
    )
    return float(np.exp(min(log_lam, 709)))
