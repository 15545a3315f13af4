"""Forward sampling for λ = 0, where a draw costs O(d³) once the leverages are known.

    while fewer than d rows are chosen:                                 draw_cores
        propose a row in proportion to its leverage
        accept it with the share of its squared length, once whitened,
            that the rows chosen so far do not span
    add s − d of the other rows, uniformly                              forward

Here d stands for the rank of X.

This is exact because a size-s volume sample is a size-d one, its *core*, plus uniform rows. The
core's law is a product of squared distances from a span, and the loop draws each factor by
rejection (Barthelmé, Tremblay and Amblard, AISTATS 2023). An upper bound on the leverage serves as
well, if the share is taken of the bound.

Both forms of the loop keep a matrix `unspanned`, which whitens a row and returns its parts along
the directions that are not yet spanned. `_accept_plainly` takes one proposal at a time, and for
many columns `BundledCores` takes a bundle. `cpu_kernels.cores` has the first in compiled form.
"""

from collections.abc import Callable
from functools import partial
from math import ceil, copysign, log, sqrt

import numpy as np
from scipy.linalg import lapack

from gpuvol.cpu_kernels.clocks import new_key, uniforms
from gpuvol.linalg.factorizations import squared_norms
from gpuvol.linalg.host_algebra import HOST
from gpuvol.protocol import Algebra, BackendMatrix, Block
from gpuvol.runtime.arrays import Floats, Positions, positions_skipping, spans
from gpuvol.runtime.progress import ProgressCallback, silent
from gpuvol.runtime.threads import parallel_map
from gpuvol.sampling.bundles import trials_at_once
from gpuvol.sampling.elimination import eliminate
from gpuvol.sampling.leverages import Proposals, rounds
from gpuvol.sampling.prepare import Prepared

# Rounding leaves a chosen row up to this share of its squared length, and it must not pass again.
_ROUNDING = 1e-18
_ROUNDING_IN_BUNDLES = 1e-12  # There, the squared lengths come from subtraction.

# A core needs as many proposals as a coupon collector does: about d (ln d + γ), with a standard
# deviation of π / √6 for each of the d.
_DEVIATION_PER_RANK = 1.3

WIDE = 192  # From this rank on, bundles of proposals are faster than single ones.
_WORK_PER_TASK = 1 << 23  # One thread takes cores worth about this many multiply-adds at a time.
_VALUES_PER_BUNDLE = 1 << 20  # A bundle's rows take at most 8 MiB.
_SCAN_ABOVE_ONE_IN = 32  # A larger share of the rows is quicker to scan for than to sort.


def forward(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: ProgressCallback
) -> Positions:
    """Draw forward, and return the sorted rows of each draw, as (n_draws, size)."""
    cores = draw_cores(prepared, n_draws, rng, report)
    rank = cores.shape[1]
    if size == rank:
        return cores

    n_rows = prepared.problem.pool.n_rows
    scan = _scan_plainly if prepared.problem.is_small(n_draws) else _scan_compiled
    draws = np.empty((n_draws, size), dtype=np.int64)
    for draw, core in zip(draws, cores, strict=True):
        if size > n_rows // _SCAN_ABOVE_ONE_IN:
            scan(core, n_rows, new_key(rng), draw)
        else:
            others = rng.choice(n_rows - rank, size - rank, replace=False, shuffle=False)
            draw[:] = np.sort(np.append(core, positions_skipping(others, core)))
    return draws


def _scan_compiled(core: Positions, n_rows: int, key: int, draw: Positions) -> None:
    from gpuvol.cpu_kernels.cores import fill_by_scanning

    fill_by_scanning(core, n_rows, key, draw)


def _scan_plainly(core: Positions, n_rows: int, key: int, draw: Positions) -> None:
    """Fill `draw` with the core and uniform other rows, in order, by selection sampling."""
    others = np.delete(np.arange(n_rows), core)
    # A row is taken with the chance n_needed / n_available, where both count from that row on.
    n_available = len(others) - np.arange(len(others))
    thresholds = uniforms(key, 0, others) * n_available
    n_needed = len(draw) - len(core)
    may_be_taken = thresholds < n_needed

    rows = core.tolist()
    for row, threshold in zip(others[may_be_taken], thresholds[may_be_taken].tolist(), strict=True):
        if threshold < n_needed:
            rows.append(row)
            n_needed -= 1
    draw[:] = np.sort(rows)


def draw_cores(
    prepared: Prepared, n_draws: int, rng: np.random.Generator, report: ProgressCallback
) -> Positions:
    """Draw volume samples whose size is the rank, and return them sorted, as (n_draws, rank)."""
    rank = prepared.rank
    if not rank or not n_draws:
        return np.empty((n_draws, rank), dtype=np.int64)
    if rank >= WIDE:
        cores = _cores_in_bundles(prepared, n_draws, rng, report)
    else:
        cores = _cores_in_turn(prepared, n_draws, rng, report)
    return np.sort(cores, axis=1)


def _cores_in_turn(
    prepared: Prepared, n_draws: int, rng: np.random.Generator, report: ProgressCallback
) -> list[Positions]:
    """Draw cores for few columns. Each thread makes whole cores from its own run of proposals."""
    leverages = prepared.leverages
    rank = prepared.rank
    n_columns = prepared.problem.pool.n_columns
    proposals_per_core = rank * (log(rank + 0.5) + np.euler_gamma)
    deviation_per_core = _DEVIATION_PER_RANK * rank
    bytes_per_core = 8 * proposals_per_core * (n_columns + 4)
    max_cores_at_once = max(1, int(leverages.max_bytes / bytes_per_core))
    cores_per_task = max(8, _WORK_PER_TASK // (rank + 16) ** 3)
    small = prepared.problem.is_small(n_draws)

    cores: list[Positions] = []
    for n_missing in rounds(lambda: n_draws - len(cores)):
        n_cores = min(n_missing, max_cores_at_once)
        n_tasks = ceil(n_cores / cores_per_task)
        # Each further task wastes some proposals on a core that it cannot finish.
        n_expected = (n_cores + n_tasks - 1) * proposals_per_core
        n_spare = leverages.margin * sqrt(n_cores) * deviation_per_core
        count = int(n_expected + n_spare) + 1

        proposals = leverages.propose(count, rng, with_rows=True, exact=False)
        rows = prepared.coordinates.convert(proposals.rows)
        thresholds = _thresholds(proposals, _ROUNDING, rng)
        runs = spans(len(rows), ceil(len(rows) / n_tasks))
        tasks = [(proposals.positions[run], rows[run], thresholds[run]) for run in runs]
        run_task = partial(_finished_cores, prepared.root_of_z.T, n_cores, small=small)
        for finished in parallel_map(run_task, tasks, work=2 * n_cores * rank**3):
            cores.extend(finished)
            report(len(finished))
    return cores[:n_draws]


def _thresholds(proposals: Proposals, rounding: float, rng: np.random.Generator) -> Floats:
    """Draw the unspanned squared length that each proposal must exceed to be accepted."""
    shares = np.maximum(rng.random(len(proposals.weights)), rounding)
    return shares * proposals.weights


def _finished_cores(
    whitening: Floats, max_cores: int, task: tuple[Positions, Floats, Floats], *, small: bool
) -> Positions:
    """Return the cores that a run of proposals finishes, as (n_cores, rank).

    The task is the proposals' positions, rows and thresholds. ``whitening @ row`` whitens a row.
    How many proposals a core takes is independent of its rows, so an unfinished one is dropped.
    """
    positions, rows, thresholds = task
    rank = len(whitening)
    limit = min(max_cores * rank, len(rows))
    if small:
        accepted = _accept_plainly(whitening, rows, thresholds, limit)
    else:
        from gpuvol.cpu_kernels.cores import accept_in_turn

        accepted = accept_in_turn(whitening, rows, thresholds, limit)
    n_cores = len(accepted) // rank
    return positions[accepted[: n_cores * rank]].reshape(n_cores, rank)


def _accept_plainly(whitening: Floats, rows: Floats, thresholds: Floats, limit: int) -> Positions:
    """Return the indices of the proposals that pass, core after core, but at most `limit`."""
    accepted: list[int] = []
    unspanned = whitening
    for proposal, row in enumerate(rows):
        if len(accepted) == limit:
            break
        parts = unspanned @ row
        squared_length = parts @ parts
        if not squared_length > thresholds[proposal]:
            continue
        accepted.append(proposal)

        # A Householder reflection turns the row onto the last direction, which is then dropped.
        signed_length = copysign(sqrt(squared_length), parts[-1])
        parts[-1] += signed_length
        combination = parts @ unspanned / (signed_length * parts[-1])
        unspanned = unspanned[:-1] - parts[:-1, None] * combination
        if not len(unspanned):  # A new core begins.
            unspanned = whitening
    return np.array(accepted, dtype=np.int64)


def _cores_in_bundles(
    prepared: Prepared, n_draws: int, rng: np.random.Generator, report: ProgressCallback
) -> list[Positions]:
    """Draw cores for many columns, one after another, by matrix products."""
    leverages = prepared.leverages
    rank = prepared.rank
    block = leverages.block
    with_rows = block is None  # Otherwise each bundle's rows are fetched when its turn comes.
    builder = BundledCores(HOST if block is None else block.algebra, prepared.whitener)

    # An unfinished core goes on in the next round, so a small margin is enough.
    n_deviations = min(leverages.margin, 3)
    proposals_per_core = rank * (log(rank) + np.euler_gamma + _DEVIATION_PER_RANK * n_deviations)
    numbers_per_proposal = prepared.problem.pool.n_columns if with_rows else 4
    max_proposals = 4 * leverages.max_bytes // (8 * numbers_per_proposal)
    cores: list[Positions] = []

    def count_missing_rows() -> int:
        n_cores_not_begun = n_draws - len(cores) - 1
        return n_cores_not_begun * rank + builder.n_missing

    for _ in rounds(count_missing_rows):
        n_cores = n_draws - len(cores)
        count = int(min(n_cores * proposals_per_core, max_proposals)) + 1
        proposals = leverages.propose(count, rng, with_rows=with_rows, exact=False)
        thresholds = _thresholds(proposals, _ROUNDING_IN_BUNDLES, rng)
        fetch = partial(_stored_rows, block, proposals)
        looseness = max(len(thresholds) / count, 1)
        finished = builder.feed(proposals.positions, thresholds, fetch, n_cores, looseness)
        cores.extend(finished)
        report(len(finished))
    return cores


def _stored_rows(block: Block | None, proposals: Proposals, bundle: slice) -> BackendMatrix:
    if block is None:
        return proposals.rows[bundle]
    return block.fetch(proposals.positions[bundle], None)


class BundledCores:
    """Builds cores from bundles of proposals. An unfinished core goes on at the next `feed`."""

    def __init__(self, algebra: Algebra, whitener: Floats) -> None:
        self._algebra = algebra
        self._rank = whitener.shape[1]
        self._whitening = algebra.put(np.ascontiguousarray(whitener.T))
        self._unspanned = self._whitening  # (n_missing, d)
        self._core: list[int] = []
        self._max_length = _VALUES_PER_BUNDLE // len(whitener)

    @property
    def n_missing(self) -> int:
        """How many more rows the current core needs."""
        return self._rank - len(self._core)

    def feed(
        self,
        positions: Positions,
        thresholds: Floats,
        fetch: Callable[[slice], BackendMatrix],
        max_cores: int,
        looseness: float,
    ) -> list[Positions]:
        """Return the cores that these proposals finish. `fetch` gives a bundle's stored rows.

        A core's first row takes about `looseness` proposals. That only sets the bundles' lengths.
        """
        finished: list[Positions] = []
        first = 0
        while first < len(positions) and len(finished) < max_cores:
            bundle = slice(first, first + self._bundle_length(looseness))
            accepted = self._accept(positions[bundle], thresholds[bundle], fetch(bundle))
            self._core.extend(positions[bundle][accepted].tolist())
            first = bundle.stop
            if self.n_missing == 0:
                finished.append(np.array(self._core))
                self._unspanned = self._whitening
                self._core = []
        return finished

    def _bundle_length(self, looseness: float) -> int:
        """Return how many proposals should hold a bundle's worth that have a chance."""
        n_trials = trials_at_once(self._rank)
        n_wanted = min(n_trials, 2 * self.n_missing)
        proposals_per_chance = looseness * self._rank / self.n_missing
        return max(min(int(n_wanted * proposals_per_chance), self._max_length), n_trials)

    def _accept(self, positions: Positions, thresholds: Floats, rows: BackendMatrix) -> Positions:
        """Try a bundle of proposals in turn, and return the indices of those that pass."""
        algebra = self._algebra
        parts = algebra.dots(rows, self._unspanned)
        # Unspanned lengths only fall, so a proposal that is too short already has no chance.
        hopeful = np.flatnonzero(algebra.squared_norms(parts) > thresholds)
        if not hopeful.size:
            return hopeful
        parts = algebra.take(parts, hopeful)
        gram = algebra.get(algebra.dots(parts, parts))
        accepted, _ = eliminate(gram, positions[hopeful], thresholds[hopeful], self.n_missing)
        if 0 < len(accepted) < self.n_missing:
            self._drop_directions(algebra.get(algebra.take(parts, accepted)))
        return hopeful[accepted]

    def _drop_directions(self, parts: Floats) -> None:
        """Take the span of k accepted rows out of `_unspanned`, given their parts along it.

        Householder reflections, I − Y T Yᵀ, turn those rows onto the first k directions, which go.
        """
        algebra = self._algebra
        n_accepted, n_directions = parts.shape
        packed, T, _ = lapack.dgeqrt(n_accepted, parts.T)
        Y = np.tril(packed, -1) + np.eye(n_directions, n_accepted)
        overlaps = algebra.product(algebra.put(Y.T), self._unspanned)
        correction = algebra.product(algebra.put(np.triu(T).T), overlaps)
        remaining = algebra.take(self._unspanned, np.arange(n_accepted, n_directions))
        remaining_y = algebra.put(Y[n_accepted:].T)
        self._unspanned = algebra.subtract_product(remaining, remaining_y, correction)


def leverage_draws(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, *, spanning: bool
) -> tuple[Positions, Floats]:
    """Draw rows i.i.d. by leverage, and weigh each by 1 / (size · its chance).

    With `spanning`, d of them are a volume sample instead, which is leveraged volume sampling
    (Dereziński, Warmuth and Hsu, arXiv 1802.06749). Return the sorted rows and their weights, both
    as (n_draws, size).
    """
    rank = prepared.coordinates.order
    n_independent = size - rank if spanning else size
    count = n_draws * n_independent
    proposals = prepared.leverages.propose(count, rng, with_rows=False, exact=True)
    rows = proposals.positions.reshape(n_draws, n_independent)
    leverages = proposals.weights.reshape(n_draws, n_independent)

    if spanning:
        cores = draw_cores(prepared, n_draws, rng, silent)
        whitened = prepared.problem.pool.take(cores.ravel()) @ prepared.whitener
        rows = np.hstack([rows, cores])
        leverages = np.hstack([leverages, squared_norms(whitened).reshape(cores.shape)])

    weights = rank / (size * leverages)
    order = np.argsort(rows, axis=1, kind="stable")
    return np.take_along_axis(rows, order, axis=1), np.take_along_axis(weights, order, axis=1)
