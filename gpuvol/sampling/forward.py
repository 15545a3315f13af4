"""Forward sampling for λ = 0, where a draw costs O(d³) once the leverages are known.

A size-s volume sample is a size-d one plus s − d of the other rows, chosen uniformly. The d
rows come one at a time: propose a row in proportion to its leverage, and accept it with the
share of its whitened length that the rows chosen so far do not span (Barthelmé, Tremblay and
Amblard, AISTATS 2023). An upper bound on the leverage serves as well, if the share is taken of it.
"""

from collections.abc import Callable
from functools import partial
from math import log, sqrt

import numpy as np
from scipy.linalg import lapack

from gpuvol.engine.panels import aligned_zeros
from gpuvol.engine.simd import LANES
from gpuvol.engine.tiles import row_dots
from gpuvol.engine.wide_rows import WIDE
from gpuvol.host.algebra import HOST
from gpuvol.host.elimination import eliminate
from gpuvol.host.linalg import squared_norms
from gpuvol.protocol import Algebra, Block, Held
from gpuvol.runtime.arrays import Floats, Positions, others_at, round_up, spans
from gpuvol.runtime.clocks import new_key, uniform
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.progress import Report, silent
from gpuvol.runtime.threads import parallel_map
from gpuvol.sampling.bundles import trials_at_once
from gpuvol.sampling.preparation.leverages import rounds
from gpuvol.sampling.preparation.prepared import Prepared

_ROUNDING = 1e-18  # a chosen row keeps no more than this share of its length, and must fail
_ROUNDING_IN_BUNDLES = 1e-12  # where lengths come from subtracting squares
_WORK_PER_TASK = 1 << 23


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
    if rank >= WIDE:
        return np.sort(_in_bundles(prepared, n_draws, rng, report), axis=1)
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
        rows = coordinates.convert(rows)
        thresholds = np.maximum(rng.random(count), _ROUNDING) * weights
        tasks = [(positions[s], rows[s], thresholds[s]) for s in spans(count, -(-count // n_tasks))]
        run = partial(finished_draws, start, wanted)
        for finished in parallel_map(run, tasks, work=2 * wanted * rank**3):
            draws.extend(finished)
            report(len(finished))
    return np.sort(draws[:n_draws], axis=1)


def _in_bundles(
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
        thresholds = np.maximum(rng.random(len(positions)), _ROUNDING_IN_BUNDLES) * weights
        fetch = partial(_fetch, block, positions) if block else rows.__getitem__
        finished = chain.feed(positions, thresholds, fetch, n_draws - len(draws))
        draws.extend(finished)
        report(len(finished))
    return draws


def _fetch(block: Block, positions: Positions, span: slice) -> Held:
    return block.fetch(positions[span], None)


class ChainRule:
    """For many columns: draws in the making, a bundle of proposals at a time.

    `_free` whitens a row, and keeps what the chosen rows do not span.
    """

    def __init__(self, algebra: Algebra, whitener: Floats) -> None:
        self._algebra, self._rank = algebra, whitener.shape[1]
        self._free = self._start = algebra.put(np.ascontiguousarray(whitener.T))
        self._chosen: list[int] = []

    @property
    def n_missing(self) -> int:
        return self._rank - len(self._chosen)

    def feed(
        self, positions: Positions, thresholds: Floats, fetch: Callable[[slice], Held], most: int
    ) -> list[Positions]:
        """The draws that these proposals finish, up to `most`. `fetch` gives their stored rows."""
        algebra, finished = self._algebra, list[Positions]()
        for span in spans(len(positions), trials_at_once(self._rank)):
            parts = algebra.dots(fetch(span), self._free)
            gram = algebra.get(algebra.dots(parts, parts))
            taken = eliminate(gram, positions[span], thresholds[span], self.n_missing)[0]
            self._chosen += positions[span][taken].tolist()
            if not self.n_missing:
                finished.append(np.array(self._chosen))
                self._free, self._chosen = self._start, []
                if len(finished) == most:
                    break
            elif taken.size:
                self._free = self._without(algebra.get(algebra.take(parts, taken)))
        return finished

    def _without(self, parts: Floats) -> Held:
        """Householder reflections, I − Y T Yᵀ, turn these onto the first directions, which go."""
        algebra, (count, n_free) = self._algebra, parts.shape
        packed, T, _ = lapack.dgeqrt(count, parts.T)
        Y = np.tril(packed, -1) + np.eye(n_free, count)
        turned = algebra.product(algebra.put(Y.T), self._free)
        turned = algebra.product(algebra.put(np.triu(T).T), turned)
        rest = algebra.take(self._free, np.arange(count, n_free))
        return algebra.subtract_product(rest, algebra.put(Y[count:].T), turned)


def finished_draws(
    start: Floats, most: int, proposals: tuple[Positions, Floats, Floats]
) -> Positions:
    """As many draws as the proposals give, up to `most`. `start` whitens a row.

    A draw's length is independent of the rows it ends with, so an unfinished one is dropped.
    """
    positions, rows, thresholds = proposals
    rank, width = len(start), round_up(len(start), 16)
    padded, free, work = (aligned_zeros(height, width) for height in (rank, width, 3))
    padded[:, :rank] = start
    chosen = np.empty(min(most * rank, len(rows)), dtype=np.int64)
    n_chosen = _accept(padded, rows, thresholds, free, work, chosen)
    return positions[chosen[: n_chosen - n_chosen % rank]].reshape(-1, rank)


@compiled
def _accept(
    start: Floats, rows: Floats, thresholds: Floats, free: Floats, work: Floats, chosen: Positions
) -> int:
    """``free[:n_free]`` whitens a row and keeps what the rows chosen so far do not span."""
    rank, width = start.shape
    parts, row, combined = work[0], work[1], work[2]
    address, step = np.int64(free.ctypes.data), free.strides[0]
    n_chosen = n_free = 0
    for proposal in range(len(rows)):
        if n_chosen == len(chosen):
            break
        if n_free == 0:
            n_free = rank
            for i in range(rank):
                for j in range(width):
                    free[i, j] = start[i, j]
        for j in range(rank):
            row[j] = rows[proposal, j]
        for i in range(0, n_free, LANES):
            row_dots(address + i * step, step, rank, work, i)
        length = 0.0
        for i in range(n_free):
            length += parts[i] * parts[i]
        if not length > thresholds[proposal]:
            continue
        chosen[n_chosen] = proposal
        n_chosen, n_free = n_chosen + 1, n_free - 1
        # A Householder reflection turns the row onto the last free direction, which is dropped.
        norm = np.sqrt(length) if parts[n_free] > 0 else -np.sqrt(length)
        parts[n_free] += norm
        scale = 1 / (norm * parts[n_free])
        for j in range(width):
            combined[j] = 0.0
        for i in range(n_free + 1):
            weight = scale * parts[i]
            for j in range(width):
                combined[j] += weight * free[i, j]
        for i in range(n_free):
            part = parts[i]
            for j in range(width):
                free[i, j] -= part * combined[j]
    return n_chosen


def leverage_draws(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, *, spanning: bool
) -> tuple[Positions, Floats]:
    """Rows drawn i.i.d. by leverage, each weighted by 1 / (size · its chance).

    With `spanning`, d of them are a volume sample instead: leveraged volume sampling
    (Dereziński, Warmuth and Hsu, arXiv 1802.06749).
    """
    rank = prepared.coordinates.order
    n_independent = size - rank if spanning else size
    proposals = prepared.leverages.propose(
        n_draws * n_independent, rng, with_rows=False, exact=True
    )
    rows = proposals.positions.reshape(n_draws, n_independent)
    leverages = proposals.weights.reshape(n_draws, n_independent)
    if spanning:
        cores = spanning_rows(prepared, n_draws, rng, silent)
        whitened = prepared.problem.pool.take(cores.ravel()) @ prepared.whitener
        rows = np.hstack([rows, cores])
        leverages = np.hstack([leverages, squared_norms(whitened).reshape(cores.shape)])
    order = np.argsort(rows, axis=1, kind="stable")
    weights = rank / (size * leverages)
    return np.take_along_axis(rows, order, axis=1), np.take_along_axis(weights, order, axis=1)
