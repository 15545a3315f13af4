"""From a `Problem` to the `Prepared` that every sampler is handed, in two steps.

1. `first_pass` reads the pool once. It refuses bad entries, and takes a root of XᵀX that is as
   accurate as a QR factor.
2. `choose_coordinates` decides from that root whether the stored columns are well conditioned, or
   all later work must be done on whitened rows.

`prepare` takes both steps. Code that reads only a few rows, and makes no first pass, gets the same
check of their entries from `checked_rows`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.protocol import Block, Envelope, Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, positions_skipping, spans
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.sampling.leverages import Leverages, LeveragesByPass, LeveragesInPlace
from gpuvol.sampling.problem import Coordinates, Problem

# Float64 reaches 1e±308. These limits leave room for sums over the rows, and for whitening.
SMALLEST_COLUMN = 1e-280
LARGEST_ENTRY = 1e280

_SMALLEST_SCALE = 1e-300  # The reciprocal of a column's scale must not overflow.
_EIGENVALUE_FLOOR = 1e-14  # A Gram matrix cannot tell eigenvalues below this share from zero.


@dataclass(frozen=True)
class PoolSummary:
    """What the first pass learns of a pool, or of some consecutive blocks of it."""

    n_rows: int
    root: Floats  # (at most d, d), with rootᵀ · root = XᵀX
    kept_rows: Floats  # (n_kept, d)
    bad_entry: "BadEntry | None" = None  # The first one, if any. The root then means nothing.
    extra_sum: Floats | None = None  # The sum of whatever else the caller asked of each block.

    # XᵀX and the root's inverse are kept where they came for free.
    gram: Floats | None = None
    inverse_root: Floats | None = None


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
    with_bounds = _first_pass_with_envelope(pool) if with_envelope else None
    if with_bounds is None:
        summary = first_pass(problem)
        envelope = None
    else:
        summary, envelope = with_bounds
    coordinates, whitener = choose_coordinates(problem, summary)

    # With ill-conditioned columns, the margin for rounding would swamp any bound on leverage.
    may_bound = coordinates.basis is None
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


def first_pass(problem: Problem, also_sum: Callable[[Block], Floats] | None = None) -> PoolSummary:
    """Summarize the pool in one pass, or raise ValueError if X cannot be worked on.

    The results of `also_sum` on the blocks are added up in the same pass, as `extra_sum`.
    """
    summary = problem.pool.fold(partial(_summarize_block, problem.keep, also_sum), _merge)
    if summary.bad_entry is not None:
        raise summary.bad_entry.error(problem.excluded)
    too_small = np.flatnonzero(factorizations.column_norms(summary.root) < SMALLEST_COLUMN)
    if too_small.size:
        raise ValueError(
            f"column {too_small[0]} of X is smaller than the limit of {SMALLEST_COLUMN:g} "
            "without being zero; rescale it"
        )
    return summary


def _first_pass_with_envelope(pool: Pool) -> tuple[PoolSummary, Envelope] | None:
    """Make the first pass, and bound the leverages in it too.

    Return None if the pool gives no envelope, or its Gram matrix cannot be trusted.
    """
    if not pool.resident:
        return None
    gram_and_envelope = pool.as_block().gram_and_envelope()
    if gram_and_envelope is None:
        return None
    gram, envelope = gram_and_envelope
    cholesky = factorizations.trusted_cholesky(gram, pool.precision)
    if cholesky is None:
        return None
    root, _ = cholesky
    no_rows = np.empty((0, pool.n_columns))
    return PoolSummary(n_rows=pool.n_rows, root=root, kept_rows=no_rows), envelope


def _summarize_block(
    keep: Positions, also_sum: Callable[[Block], Floats] | None, block: Block
) -> PoolSummary:
    """Do the first pass's work on one block. `keep` has positions in the whole pool."""
    is_in_block = (block.start <= keep) & (keep < block.start + block.shape[0])
    kept_rows = block.take(keep[is_in_block] - block.start)
    summary = _factor_block(block, kept_rows)
    if also_sum is None:
        return summary
    return replace(summary, extra_sum=also_sum(block))


def _factor_block(block: Block, kept_rows: Floats) -> PoolSummary:
    """Take a root of the block's Gram matrix, reading the rows again only if it is in doubt."""
    n_rows, n_columns = block.shape
    summary = PoolSummary(n_rows=n_rows, root=np.empty((0, n_columns)), kept_rows=kept_rows)
    if not n_rows:
        return summary

    gram = block.gram(None)
    cholesky = factorizations.trusted_cholesky(gram)
    if cholesky is not None:
        root, inverse_root = cholesky
        return replace(summary, root=root, gram=gram, inverse_root=inverse_root)

    scales = np.ones(n_columns)
    if not factorizations.squares_are_safe(gram):
        # Either an entry is bad, or some column must be scaled before it is squared.
        peaks = block.column_peaks()
        if not np.all(peaks <= LARGEST_ENTRY):
            return replace(summary, bad_entry=_find_bad_entry(block))
        scales = np.where(peaks > 0, np.maximum(peaks, _SMALLEST_SCALE), 1.0)
        gram = block.gram(np.diag(1 / scales))
    return replace(summary, root=_refined_root(block, gram, scales))


def _refined_root(block: Block, gram: Floats, scales: Floats) -> Floats:
    """Return a root as accurate as a QR factor. `gram` is of the columns divided by `scales`.

    Squaring X hides the lower half of its singular values. Whitening by the first Gram matrix
    lifts them by up to 1e7, and the Gram matrix of the whitened rows then resolves them.
    """
    n_columns = len(gram)
    nonzero = np.flatnonzero(gram.diagonal())
    if not nonzero.size:
        return np.empty((0, n_columns))

    scaled_norms = np.sqrt(gram.diagonal()[nonzero])
    correlations = gram[np.ix_(nonzero, nonzero)] / np.outer(scaled_norms, scaled_norms)
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    singular = np.sqrt(np.maximum(eigenvalues, _EIGENVALUE_FLOOR * eigenvalues[-1]))
    norms = scaled_norms * scales[nonzero]
    whiten = np.zeros((n_columns, len(nonzero)))
    whiten[nonzero] = eigenvectors / singular / norms[:, None]
    unwhiten = np.zeros((len(nonzero), n_columns))
    unwhiten[:, nonzero] = (eigenvectors * singular).T * norms

    eigenvalues, eigenvectors = np.linalg.eigh(block.gram(whiten))
    whitened_root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T
    return whitened_root @ unwhiten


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
    if whitener is not None:
        return stored, whitener

    root = np.vstack([summary.root, factorizations.penalty_root(problem.penalties)])
    whitener = factorizations.whitener(root, pool.precision)
    if whitener.size:
        return Coordinates(basis=whitener, root=stored.root @ whitener), whitener

    # X is all zeros. The law is then uniform, as it is for one column of zeros with a ridge.
    whitener = np.zeros((pool.n_columns, 1))
    return Coordinates(basis=whitener, root=np.ones((1, 1))), whitener


@np.errstate(all="ignore")
def _whitener_if_well_conditioned(problem: Problem, summary: PoolSummary) -> Floats | None:
    """Return the inverse Cholesky factor of XᵀX + diag(λ), or None if it cannot be trusted."""
    precision = problem.pool.precision
    gram = summary.gram
    if gram is None:
        gram = summary.root.T @ summary.root

    if summary.inverse_root is not None and not problem.penalties.any():
        # The first pass has factored this very matrix, but took no account of the precision of X.
        is_trusted = factorizations.is_trusted(gram.diagonal(), summary.inverse_root, precision)
        return summary.inverse_root if is_trusted else None

    cholesky = factorizations.trusted_cholesky(gram + np.diag(problem.penalties), precision)
    if cholesky is None:
        return None
    _, inverse_root = cholesky
    return inverse_root


# The rest finds the entries that the first pass refuses.


@dataclass(frozen=True)
class BadEntry:
    """An entry of the pool that is NaN, infinite, or beyond `LARGEST_ENTRY`."""

    row: int
    column: int
    value: float

    def error(self, excluded: Positions) -> ValueError:
        """Word the refusal, with the row in the caller's numbering."""
        row = positions_skipping(np.array([self.row]), excluded)[0]
        place = f"at row {row}, column {self.column} (counting from 0)"
        cure = "fill in such entries or drop their rows"
        if np.isnan(self.value):
            return ValueError(f"X has NaN {place}, or that entry is masked; {cure}")
        if np.isinf(self.value):
            return ValueError(f"X has infinity {place}; {cure}")
        return ValueError(
            f"X has {self.value:g} {place}, beyond the limit of {LARGEST_ENTRY:g}; "
            "rescale that column"
        )


def checked_rows(pool: Pool, rows: Positions, excluded: Positions = NO_ROWS) -> Floats:
    """Read k rows of a pool that has had no first pass, as (k, d), and refuse any bad entry."""
    values = pool.take(rows)
    bad_entry = _first_bad_entry(values, rows)
    if bad_entry is not None:
        raise bad_entry.error(excluded)
    return values


def _find_bad_entry(block: Block) -> BadEntry | None:
    """Search a block for its first bad entry, copying only a few of its rows at a time."""
    n_rows, n_columns = block.shape
    for span in spans(n_rows, BLOCK_BYTES // (32 * n_columns)):
        rows = np.arange(span.start, span.stop)
        bad_entry = _first_bad_entry(block.take(rows), rows)
        if bad_entry is not None:
            return bad_entry
    return None


def _first_bad_entry(values: Floats, rows: Positions) -> BadEntry | None:
    """Return the first bad entry among the (k, d) `values`, which were read from `rows`."""
    is_bad = ~(np.abs(values) <= LARGEST_ENTRY)  # NaN compares as false, and so is bad too.
    if not is_bad.any():
        return None
    index, column = np.unravel_index(is_bad.argmax(), is_bad.shape)
    return BadEntry(row=int(rows[index]), column=int(column), value=float(values[index, column]))
