"""One caller's X, λ and kept rows: checked, opened, and ready to be drawn from."""

import warnings
from typing import Any

import numpy as np

from gpuvol.backends.derived import DerivedPool
from gpuvol.inputs import checks
from gpuvol.inputs.kinds import cupy_device
from gpuvol.inputs.pools import chosen_backend, deliver, open_pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions, others_at
from gpuvol.runtime.progress import progress_bar
from gpuvol.sampling import plan as methods
from gpuvol.sampling.preparation import wide
from gpuvol.sampling.preparation.spectrum import lam_for, singular_values
from gpuvol.sampling.problem import Problem

METHODS = ("auto", *methods.ALGORITHMS)


class Task:
    def __init__(
        self,
        X: Any,
        *,
        backend: str,
        lam: Any = 0.0,
        keep: Any = None,
        exclude: Any = None,
        method: str = "auto",
    ) -> None:
        self.method = checks.one_of(method, METHODS, "method")
        pool = open_pool(X, chosen_backend(backend), cpu_only=method == "sequential")
        self._device = cupy_device(X)
        penalties = checks.penalties(lam, pool.n_columns)
        given = keep is not None or exclude is not None  # counting the rows may take a pass
        keep, self.excluded = checks.spoken_for(pool.n_rows if given else 0, keep, exclude, "keep")
        if self.excluded.size:
            if len(self.excluded) == pool.n_rows:
                raise ValueError("exclude lists every row of X; leave some to choose from")
            pool = DerivedPool(pool, self.excluded).copied_if_small()
            keep = keep - self.excluded.searchsorted(keep)
        self.given = Problem(
            pool, penalties, keep, may_propose=method in ("auto", "forward"), excluded=self.excluded
        )
        if method in ("regvol", "sequential") and pool.remote:
            pool.as_block()  # refuses now, and not after a pass over X
        if method == "forward" and not self.given.is_plain:
            raise ValueError("method='forward' needs lam=0 and no keep; use method='auto'")
        self.problem = wide.narrowed(self.given) if wide.is_wide(pool) else self.given
        order = self.problem.pool.n_columns
        memory.require(
            64 * order**2, f"working on {order:,} columns", "reduce the number of columns first"
        )

    def warn_if_dependent(self) -> None:
        """Call straight from a public function, so that the warning points at its caller."""
        n_columns = self.given.pool.n_columns
        if not self.given.penalties.any() and (rank := self.problem.rank()) < n_columns:
            warnings.warn(
                f"the {n_columns} columns of X are linearly dependent; "
                f"working in their span, which has rank {rank}",
                stacklevel=3,
            )

    def checked_size(self, size: Any, *, repeats: bool = False) -> int:
        size, problem = checks.count(size, "size"), self.problem
        if not problem.pool.knows_n_rows:
            problem.prepare()  # this pass counts them as well
        if size > problem.n_candidates and not repeats:
            spoken_for = ["kept"] * bool(problem.keep.size) + ["excluded"] * bool(
                self.excluded.size
            )
            which = f" that are not {' or '.join(spoken_for)}" if spoken_for else ""
            raise ValueError(
                f"size is {size:,}, but X has only {problem.n_candidates:,} rows{which}; "
                "ask for no more than that"
            )
        if size < np.count_nonzero(problem.penalties == 0):
            problem.prepare()
            if size < problem.smallest_size():
                raise self._too_few(size)
        return int(size)

    def _too_few(self, size: int) -> ValueError:
        smallest = self.problem.smallest_size()
        what = "the rank of X" if self.given.is_plain else "the rank that lam and keep leave open"
        lam = lam_for(singular_values(self.given), max(size, 0.5))
        return ValueError(
            f"size {size} is below {what}, {smallest}, so no such set of rows has any volume; "
            f"ask for {smallest} or more, or volume-sample with lam={1.05 * lam:.2g}, "
            "which brings the effective dimension down to that size"
        )

    def draw(self, size: Any, n_draws: Any, rng: Any, progress: bool) -> Any:
        count, rng = draw_count(n_draws), checks.generator(rng)
        size = self.checked_size(size)
        require_room_for_draws(count, size)
        with progress_bar(count, show=progress) as report:
            rows = methods.draw(self.problem, self.method, size, count, rng, report)
        return self.deliver_rows(rows[0] if n_draws is None else rows)

    def deliver_rows(self, rows: Positions) -> Any:
        """As positions in X, where the excluded rows count too."""
        return self.deliver(others_at(rows, self.excluded) if self.excluded.size else rows)

    def deliver_for_each_row(self, values: Floats) -> Any:
        """With 0 for an excluded row."""
        return self.deliver(np.insert(values, self.excluded - np.arange(len(self.excluded)), 0))

    def deliver(self, result: Any) -> Any:
        return deliver(result, self._device)


def draw_count(n_draws: Any) -> int:
    return 1 if n_draws is None else checks.count(n_draws, "n_draws")


def require_room_for_draws(n_draws: int, size: int, bytes_each: int = 24) -> None:
    memory.require(
        bytes_each * n_draws * max(size, 1),
        f"making {n_draws:,} draws of {size:,} rows",
        "ask for fewer at a time",
    )
