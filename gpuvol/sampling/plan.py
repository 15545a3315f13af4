"""The one place that decides which method runs, and in which passes the pool is read.

A `Plan` is the way into this package. Call `prepare` once and `draw` as often as needed, or call
`draw_once`, which may save a pass. `fastest` is the rule behind method="auto".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.protocol import Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.progress import ProgressCallback
from gpuvol.sampling.fastregvol.draw import in_batches, without_batches
from gpuvol.sampling.fastregvol.schedule import Schedule, handover_size, schedule_for, uses_bundles
from gpuvol.sampling.forward import forward
from gpuvol.sampling.narrow import all_rows, narrowed
from gpuvol.sampling.prepare import Prepared, first_pass, prepare
from gpuvol.sampling.problem import Problem
from gpuvol.sampling.regvol import regvol
from gpuvol.sampling.sequential import sequential

_SAMPLERS = {
    "regvol": regvol,
    "fastregvol": without_batches,  # A draw that has a `Schedule` goes to `in_batches` instead.
    "sequential": sequential,
    "forward": forward,
}
METHODS = ("auto", *_SAMPLERS)

_BYTES_PER_GRAM_ENTRY = 64  # Any method holds about eight float64 matrices of d × d.
_LAM_MARGIN = 1.05  # A suggested λ is raised by as much as rounding to two digits can lower it.
_LOG_LAM_MARGIN = 800  # exp(−800) is 0 in float64, so this much on each side brackets any λ.
_MAX_LOG_LAM = 709  # exp overflows just above this.


@dataclass(frozen=True)
class Plan:
    """How to draw from one problem, by a method that was asked for or by "auto"."""

    problem: Problem
    method: str
    pool_of: Callable[[Floats], Pool]  # Makes a pool of a host array.

    def __post_init__(self) -> None:
        """Refuse what cannot work now, and not after a pass over X."""
        pool = self.problem.pool
        if self.method in ("regvol", "sequential") and pool.remote:
            pool.as_block()  # A remote pool raises here, with its own message.
        if self.method == "forward" and not self.problem.is_plain:
            raise ValueError("method='forward' needs lam=0 and no keep; use method='auto'")
        # Narrowing leaves at most twice as many columns as rows.
        order = min(pool.n_columns, 2 * pool.n_rows) if self._is_wide else pool.n_columns
        memory.require(
            _BYTES_PER_GRAM_ENTRY * order**2,
            f"working on {order:,} columns",
            "reduce the number of columns first",
        )

    def prepare(self) -> Prepared:
        """Make the first pass over the pool, which any number of draws can then share."""
        problem = narrowed(self.problem, self.pool_of) if self._is_wide else self.problem
        may_go_forward = self.method in ("auto", "forward") and problem.is_plain
        return prepare(problem, with_envelope=may_go_forward)

    def prepare_in_float64(self) -> Prepared:
        """Prepare with no sum in float32, for figures that are to be reported in full."""
        return replace(self, problem=replace(self.problem, in_float64=True)).prepare()

    def draw(
        self,
        prepared: Prepared,
        size: int,
        n_draws: int,
        rng: np.random.Generator,
        report: ProgressCallback,
    ) -> Positions:
        """Return the sorted rows of each draw in the caller's numbering, as (n_draws, size)."""
        problem = prepared.problem
        self.check_size(prepared, size)
        if size == 0 or n_draws == 0:
            return np.empty((n_draws, size), dtype=np.int64)
        if size == problem.n_candidates:
            return problem.to_caller_positions(np.tile(problem.candidates(), (n_draws, 1)))

        schedule = self._schedule(problem, size)
        if schedule is None:
            sampler = _SAMPLERS[self._method(problem, size)]
            rows = sampler(prepared, size, n_draws, rng, report)
        else:
            coordinates = prepared.coordinates_for_batches
            rows, _ = in_batches(problem, coordinates, schedule, size, n_draws, rng, report)
        return problem.to_caller_positions(rows)

    def draw_once(
        self, size: int, n_draws: int, rng: np.random.Generator, report: ProgressCallback
    ) -> tuple[Positions, int]:
        """Return what `draw` would, and the rank of XᵀX + diag(λ), with nothing prepared.

        A draw in batches can then make its sweep double as the first pass.
        """
        problem = self.problem
        schedule = None
        if problem.pool.knows_n_rows:
            _check_not_too_many(problem, size)
            if n_draws and self._can_draw_unprepared(size):
                schedule = self._schedule(problem, size)

        if schedule is None:
            prepared = self.prepare()
            return self.draw(prepared, size, n_draws, rng, report), prepared.coordinates.rank
        rows, coordinates = in_batches(problem, None, schedule, size, n_draws, rng, report)
        return problem.to_caller_positions(rows), coordinates.rank

    def check_size(self, prepared: Prepared, size: int, *, repeats: bool = False) -> None:
        """Raise ValueError unless some set of this size has volume. `repeats` lets rows recur."""
        if not repeats:
            _check_not_too_many(self.problem, size)
        # The first test spares the factorizations behind the second.
        if size >= self._n_unpenalized or size >= prepared.smallest_size:
            return
        limit = (
            "the rank of X" if self.problem.is_plain else "the rank that lam and keep leave open"
        )
        smallest = prepared.smallest_size
        dimension = max(size, 0.5)  # No finite λ brings the effective dimension to 0.
        lam = _LAM_MARGIN * self.lam_for_dimension(dimension, prepared)
        message = (
            f"size {size} is below {limit}, {smallest}, so no such set of rows has any volume; "
            f"ask for {smallest} or more. To fit a regression on fewer labels, volume-sample with "
            f"lam={lam:.2g}, which brings the effective dimension down to that size"
        )
        if self.problem.is_plain and size > 0:
            message += (
                ". For rows that stand for all of X, a ridge does poorly: volume-sample "
                f"U[:, :{size}] instead, where U = numpy.linalg.svd(X, full_matrices=False).U"
            )
        raise ValueError(message)

    def lam_for_dimension(self, dimension: float, prepared: Prepared | None = None) -> float:
        """Return the λ at which X has this effective dimension. `prepared` saves a pass."""
        if self._is_wide:
            root = all_rows(self.problem)
        elif prepared is None:
            root = first_pass(replace(self.problem, in_float64=True)).root
        else:
            root = prepared.summary.root
        singular = _nonzero_singular_values(root, self.problem.pool.precision)
        return _solve_for_lam(singular, dimension)

    @property
    def _is_wide(self) -> bool:
        """Whether the problem is to be narrowed, because it has more columns than rows."""
        pool = self.problem.pool
        return not pool.remote and pool.n_columns > pool.n_rows

    @property
    def _n_unpenalized(self) -> int:
        """The number of columns with no penalty. Some set of that size always has volume."""
        return int(np.count_nonzero(self.problem.penalties == 0))

    def _can_draw_unprepared(self, size: int) -> bool:
        """Say whether this is an ordinary draw, whose size is allowed whatever the rank of X."""
        is_surely_allowed = size >= max(self._n_unpenalized, 1)
        return is_surely_allowed and size < self.problem.n_candidates and not self._is_wide

    def _method(self, problem: Problem, size: int) -> str:
        return fastest(problem, size) if self.method == "auto" else self.method

    def _schedule(self, problem: Problem, size: int) -> Schedule | None:
        """Return the schedule of a draw that is to go in batches, and None for any other."""
        if self._method(problem, size) != "fastregvol":
            return None
        pool = problem.pool
        spare_bytes = _spare_bytes(pool)
        schedule = None
        if problem.n_candidates > handover_size(pool.n_columns):
            # Half of the spare memory is for the batches' Gram matrices, and half for settling.
            bytes_per_batch = 8 * pool.n_columns**2
            schedule = schedule_for(
                problem.n_candidates,
                pool.n_columns,
                size,
                in_place=pool.resident,
                max_batches=spare_bytes / (2 * bytes_per_batch),
            )
        _check_memory_for_fastregvol(pool, schedule, spare_bytes)
        return schedule


def fastest(problem: Problem, size: int) -> str:
    """Return the name of the method that should draw this size the soonest."""
    if problem.is_plain:
        return "forward"
    pool = problem.pool
    if not pool.resident or pool.sparse:
        return "fastregvol"  # The other methods need all rows in one dense block.
    if pool.on_gpu:
        return "fastregvol"
    if _spare_bytes(pool) < 0:
        return "sequential"  # It needs the least memory.
    if uses_bundles(pool.n_columns):
        return "fastregvol"
    # By measurement, the batches' factorizations do not pay with fewer removals than this.
    break_even = 16_000 + 600_000 / pool.n_columns
    n_removals = problem.n_candidates - size
    return "sequential" if n_removals < break_even else "fastregvol"


def _spare_bytes(pool: Pool) -> float:
    """Return the free memory where the rows are, beyond the least that a draw needs."""
    if not pool.resident:
        return np.inf
    least_bytes = memory.least_working_bytes(pool.n_rows, pool.n_columns)
    if least_bytes <= memory.BLOCK_BYTES and not pool.on_gpu:
        return np.inf  # Asking the system would take longer than many a draw.
    ample_bytes = 4 * least_bytes  # With only the least, a draw's batches must be longer.
    return pool.as_block().algebra.spare_bytes(ample_bytes) - least_bytes


def _check_memory_for_fastregvol(pool: Pool, schedule: Schedule | None, spare_bytes: float) -> None:
    """Refuse a draw that fits neither beside the rows nor, for a pool in blocks, on the host."""
    purpose = f"fastregvol on {pool.n_columns:,} columns"
    if pool.on_gpu:
        purpose += " on the GPU"
    if spare_bytes < 0:
        alternative = "backend='numpy'" if pool.on_gpu else "method='sequential'"
        needed = memory.least_working_bytes(pool.n_rows, pool.n_columns)
        cure = f"use fewer columns, or {alternative}"
        raise memory.too_large(needed, needed + spare_bytes, purpose, cure)
    if schedule is not None and not pool.resident:
        memory.require(schedule.streamed_bytes(pool.n_columns), purpose, "use fewer columns")


def _check_not_too_many(problem: Problem, size: int) -> None:
    """Refuse a size above the number of candidates, and say which rows do not count."""
    if size <= problem.n_candidates:
        return
    reasons = []
    if problem.keep.size:
        reasons.append("kept")
    if problem.excluded.size:
        reasons.append("excluded")
    qualifier = f" that are not {' or '.join(reasons)}" if reasons else ""
    raise ValueError(
        f"size is {size:,}, but X has only {problem.n_candidates:,} rows{qualifier}; "
        "ask for no more than that"
    )


def _nonzero_singular_values(root: Floats, precision: Floats) -> Floats:
    """Return the singular values that are more than rounding error, the largest first."""
    rank = factorizations.rank(root, precision)
    singular = np.linalg.svd(root, compute_uv=False)[:rank]
    return singular[singular > 0].astype(np.float64)


def _solve_for_lam(singular: Floats, dimension: float) -> float:
    """Solve dimension = Σ σ² / (σ² + λ) for λ. The work is in logarithms, as σ² can overflow."""
    # These modules are slow to import, and most draws never need them.
    from scipy.optimize import brentq
    from scipy.special import expit

    if dimension >= len(singular):
        return 0.0
    log_squares = 2 * np.log(singular)

    def excess_dimension(log_lam: float) -> float:
        return float(expit(log_squares - log_lam).sum() - dimension)

    lowest = log_squares[-1] - _LOG_LAM_MARGIN
    highest = log_squares[0] + _LOG_LAM_MARGIN
    log_lam = brentq(excess_dimension, lowest, highest)
    return float(np.exp(min(log_lam, _MAX_LOG_LAM)))
