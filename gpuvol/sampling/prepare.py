"""From a `Problem` to the `Prepared` that every sampler is handed, in two steps.

1. `first_pass` reads the pool once. It refuses bad entries, and joins the blocks' `roots` into one
   of XᵀX.
2. `choose_coordinates` decides from that root whether the stored columns are well conditioned, or
   later work must be done on whitened rows.

`prepare` takes both steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.protocol import Block, Envelope
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.sampling import roots
from gpuvol.sampling.bad_entries import SMALLEST_COLUMN, BadEntry, find_bad_entry
from gpuvol.sampling.leverages import Leverages, LeveragesByPass, LeveragesInPlace
from gpuvol.sampling.problem import Coordinates, Problem

# More to sum over the blocks. The second argument says whether float32 products will do for one.
AlsoSum: TypeAlias = Callable[[Block, bool], Floats]


@dataclass(frozen=True)
class PoolSummary:
    """What the first pass learns of a pool, or of some consecutive blocks of it."""

    n_rows: int
    root: Floats  # (at most d, d), with rootᵀ · root = XᵀX
    kept_rows: Floats  # (n_kept, d)
    bad_entry: BadEntry | None = None  # The first one, if any. The root then means nothing.
    extra_sum: Floats | None = None  # The sum of whatever else the caller asked of each block.
    rounding: float = 0.0  # That of the sums in float32, or 0 if all were in float64.

    # These are kept where they came for free.
    gram: Floats | None = None
    inverse_root: Floats | None = None
    envelope: Envelope | None = None


@dataclass(frozen=True)
class Prepared:
    """A problem, with all that the samplers need to know of its pool before they draw."""

    problem: Problem
    summary: PoolSummary
    coordinates: Coordinates
    whitener: Floats  # (d, r), the W for which Wᵀ(XᵀX + diag(λ))W = I
    leverages: Leverages

    @property
    def root_of_z(self) -> Floats:
        """T with T Tᵀ = Z while every row is alive, in working coordinates."""
        if self.coordinates.basis is None:
            return self.whitener
        return np.eye(self.coordinates.order)  # The basis is the whitener.

    @cached_property
    def coordinates_for_batches(self) -> Coordinates:
        return with_padding(self.problem, self.summary, self.coordinates)

    @cached_property
    def rank(self) -> int:
        """The rank of X alone, whatever the penalties."""
        if self.problem.penalties.any():
            return factorizations.rank(self.summary.root, self.problem.pool.precision)
        return self.coordinates.rank

    @cached_property
    def smallest_size(self) -> int:
        """The number of directions that neither a penalty nor a kept row holds."""
        if self.problem.is_plain:
            return self.rank
        unpenalized = self.problem.penalties == 0
        if not unpenalized.any():
            return 0
        precision = self.problem.pool.precision[unpenalized]
        rank_of_all = factorizations.rank(self.summary.root[:, unpenalized], precision)
        rank_of_kept = factorizations.rank(self.summary.kept_rows[:, unpenalized], precision)
        return max(rank_of_all - rank_of_kept, 0)

    @cached_property
    def effective_dimension(self) -> float:
        """The summed leverage of the candidates."""
        if self.problem.is_plain:
            return float(self.rank)
        leverage_of_all = np.square(self.summary.root @ self.whitener).sum()
        leverage_of_kept = np.square(self.summary.kept_rows @ self.whitener).sum()
        return max(float(leverage_of_all - leverage_of_kept), 0.0)


def prepare(problem: Problem, *, with_envelope: bool) -> Prepared:
    """Read the pool, and choose the working coordinates.

    `with_envelope` is for a plain problem that may be sampled forward. It asks the same pass for
    bounds on the leverages, where the pool can give them.
    """
    pool = problem.pool
    summary = first_pass(problem, with_envelope=with_envelope and pool.resident)
    coordinates, whitener = choose_coordinates(problem, summary)

    # With an ill-conditioned whitener, the margin for rounding would swamp any bound on leverage.
    may_bound = coordinates.basis is None or factorizations.is_gentle(summary.root, whitener)
    envelope = summary.envelope if may_bound else None
    leverages: Leverages
    if pool.resident:
        leverages = LeveragesInPlace(pool.as_block(), whitener, envelope, may_bound=may_bound)
    else:
        leverages = LeveragesByPass(pool, whitener, may_bound=may_bound)
    return Prepared(
        problem=problem,
        summary=summary,
        coordinates=coordinates,
        whitener=whitener,
        leverages=leverages,
    )


# Step 1 is the first pass.


def first_pass(
    problem: Problem, also_sum: AlsoSum | None = None, *, with_envelope: bool = False
) -> PoolSummary:
    """Summarize the pool in one pass, or raise ValueError if X cannot be worked on.

    The results of `also_sum` on the blocks are added up in the same pass, as `extra_sum`.
    """
    # Dask sends this function to its workers, so it must not hold the pool.
    work = partial(
        _summarize_block, problem.keep, problem.stored_precision, also_sum, with_envelope
    )
    summary = problem.pool.fold(work, _merge)
    if summary.bad_entry is not None:
        raise summary.bad_entry.error(problem.excluded)
    too_small = np.flatnonzero(factorizations.column_norms(summary.root) < SMALLEST_COLUMN)
    if too_small.size:
        raise ValueError(
            f"column {too_small[0]} of X is smaller than the limit of {SMALLEST_COLUMN:g} "
            "without being zero; rescale it"
        )
    return summary


def _summarize_block(
    keep: Positions, precision: Floats, also_sum: AlsoSum | None, with_envelope: bool, block: Block
) -> PoolSummary:
    """Do the first pass's work on one block. `keep` has positions in the whole pool."""
    n_rows, n_columns = block.shape
    is_in_block = (block.start <= keep) & (keep < block.start + n_rows)
    summary = PoolSummary(
        n_rows=n_rows,
        root=np.empty((0, n_columns)),
        kept_rows=block.take(keep[is_in_block] - block.start),
    )
    if n_rows:
        summary = _with_root(summary, block, precision, with_envelope)
    if also_sum is None:
        return summary
    return replace(summary, extra_sum=also_sum(block, summary.rounding > 0))


def _with_root(
    summary: PoolSummary, block: Block, precision: Floats, with_envelope: bool
) -> PoolSummary:
    """Sum a block's Gram matrix in the least precision that will do, and add its root."""
    rounding = roots.float32_rounding(block, precision)
    with_bounds = block.gram_and_envelope(in_float32=rounding > 0) if with_envelope else None
    gram, envelope = with_bounds or (block.gram(None, in_float32=rounding > 0), None)
    factored = roots.root_of(block, gram, rounding)
    if factored is None:
        return replace(summary, bad_entry=find_bad_entry(block))
    return replace(summary, envelope=envelope, **factored._asdict())


def _merge(earlier: PoolSummary, later: PoolSummary) -> PoolSummary:
    """Join the summaries of neighbouring blocks. A bad entry's row then counts from the earlier."""
    bad_entry = earlier.bad_entry
    if bad_entry is None and later.bad_entry is not None:
        bad_entry = replace(later.bad_entry, row=earlier.n_rows + later.bad_entry.row)

    extra_sum = None
    if earlier.extra_sum is not None and later.extra_sum is not None:
        with np.errstate(all="ignore"):  # These sums knew nothing of X's scale or bad entries.
            extra_sum = earlier.extra_sum + later.extra_sum

    return PoolSummary(
        n_rows=earlier.n_rows + later.n_rows,
        root=factorizations.stack_roots(earlier.root, later.root),
        rounding=max(earlier.rounding, later.rounding),
        kept_rows=np.vstack([earlier.kept_rows, later.kept_rows]),
        bad_entry=bad_entry,
        extra_sum=extra_sum,
    )


# Step 2 is the choice of coordinates.


def choose_coordinates(problem: Problem, summary: PoolSummary) -> tuple[Coordinates, Floats]:
    """Return the working coordinates, and the (d, r) whitener of XᵀX + diag(λ)."""
    pool = problem.pool
    stored = Coordinates.as_stored(summary.kept_rows, problem.penalties)
    whitener = _whitener_if_well_conditioned(problem, summary)
    if whitener is not None and whitener.shape[1] == pool.n_columns:
        return stored, whitener

    if whitener is None:
        root = _root_with_penalties(problem, summary)
        whitener = factorizations.whitener_for_many_rows(root, pool.precision)
    if whitener.size:
        return Coordinates(basis=whitener, root=stored.root @ whitener), whitener

    # X is all zeros. The law is then uniform, as it is for one column of zeros with a ridge.
    whitener = np.zeros((pool.n_columns, 1))
    return Coordinates(basis=whitener, root=np.ones((1, 1))), whitener


def with_padding(problem: Problem, summary: PoolSummary, coordinates: Coordinates) -> Coordinates:
    """Return the coordinates with their `padded` form, if they have one."""
    if coordinates.order == problem.pool.n_columns or not coordinates.rank:
        return coordinates
    padding = factorizations.padding(_root_with_penalties(problem, summary), coordinates.rank)
    if padding is None:
        return coordinates
    padded = Coordinates.as_stored(summary.kept_rows, problem.penalties + padding)
    return replace(coordinates, padded=padded)


def _root_with_penalties(problem: Problem, summary: PoolSummary) -> Floats:
    return np.vstack([summary.root, factorizations.penalty_root(problem.penalties)])


@np.errstate(all="ignore")
def _whitener_if_well_conditioned(problem: Problem, summary: PoolSummary) -> Floats | None:
    """Return the inverse Cholesky factor of XᵀX + diag(λ), or None if it cannot be trusted.

    Columns of zeros with no penalty are left out of it.
    """
    precision = problem.pool.precision
    gram = summary.gram
    if gram is None:
        gram = summary.root.T @ summary.root

    if summary.inverse_root is not None and not problem.penalties.any():
        # The first pass has factored this very matrix, but took no account of the precision of X.
        is_trusted = factorizations.is_trusted(gram.diagonal(), summary.inverse_root, precision)
        return summary.inverse_root if is_trusted else None

    is_live = summary.root.any(axis=0) | (problem.penalties > 0)
    gram = gram + np.diag(problem.penalties)
    cholesky = factorizations.trusted_cholesky(gram, precision, is_live)
    if cholesky is None:
        return None
    _, inverse_root = cholesky
    return inverse_root
