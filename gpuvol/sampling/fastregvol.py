"""FastRegVol in batches, exactly.

Give every row a Poisson clock. At each tick the row is tried, and removed with probability
h = 1 − leverage. Each row alive is equally likely to tick next, so this is the paper's loop,
but all first ticks are known ahead and nearly all of them remove their row. `sweep` finds the
few that may not, and `settle` follows those. The clocks are memoryless, so
other trials can finish from the rows alive when they stop.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from gpuvol.host import linalg
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.clocks import Clocks, new_key
from gpuvol.runtime.progress import Report
from gpuvol.sampling.batched import schedule as schedules
from gpuvol.sampling.batched.schedule import Schedule
from gpuvol.sampling.batched.settle import STILL_ALIVE, Suspects, Timeline, settle
from gpuvol.sampling.batched.sweep import Swept, grams_of, sweep, unticked_at
from gpuvol.sampling.bundles import RowSource, remove_in_bundles
from gpuvol.sampling.preparation.first_pass import first_pass
from gpuvol.sampling.preparation.prepared import Prepared, whiten
from gpuvol.sampling.problem import Coordinates, Problem
from gpuvol.sampling.sequential import sequential_on_rows

_CLOCKS_AT_ONCE = 1 << 18


def fastregvol(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    """For a pool so small that the clocks would stop at once. Any other goes `in_batches`."""
    problem, coordinates, block = prepared.problem, prepared.coordinates, prepared.leverages.block
    alive = problem.candidates()
    if block:
        source = RowSource.in_place(block, coordinates.basis)
    else:
        source = RowSource.on_host(alive, coordinates.convert(problem.pool.take(alive)))
    root = prepared.whitener if coordinates.basis is None else np.eye(coordinates.order)
    return np.array(
        [_finish(source, coordinates, alive, root, size, rng, report) for _ in range(n_draws)]
    )


def _finish(
    source: RowSource,
    coordinates: Coordinates,
    alive: Positions,
    root_of_z: Floats | None,
    size: int,
    rng: np.random.Generator,
    report: Report,
) -> Positions:
    if coordinates.order >= schedules.BUNDLES_FROM:
        return remove_in_bundles(source, coordinates, alive, root_of_z, size, rng, report)
    rows = source.algebra.get(source.fetch(alive))
    return alive[sequential_on_rows(rows, coordinates.root, size, rng)]


def in_batches(
    problem: Problem,
    coordinates: Coordinates | None,
    schedule: Schedule,
    size: int,
    n_draws: int,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Positions, Coordinates]:
    """Given no coordinates, the first sweep doubles as the pass that finds them."""
    draws = []
    for _ in range(n_draws):
        clocks = Clocks(new_key(rng), problem.keep)
        if coordinates is None:
            coordinates, swept = _first_sweep(problem, clocks, schedule, report)
        else:
            swept = sweep(problem.pool, coordinates, clocks, schedule, report)
        alive = alive_when_clocks_stop(problem, coordinates, clocks, schedule, swept, size)
        if len(alive) > size:
            source, root = swept.source, None
            if schedule.hands_over and coordinates.order >= schedules.BUNDLES_FROM:
                root = _root_at_horizon(swept, alive, clocks, schedule)
            elif not (schedule.in_place or schedule.hands_over):
                source = RowSource.on_host(alive, coordinates.convert(problem.pool.take(alive)))
            del swept  # with many columns, its Gram matrices are most of a draw's memory
            alive = _finish(
                source, coordinates, alive, root, size, rng, lambda s: report(s * schedule.horizon)
            )
        draws.append(alive)
    assert coordinates is not None
    return np.array(draws), coordinates


def _root_at_horizon(swept: Swept, alive: Positions, clocks: Clocks, schedule: Schedule) -> Floats:
    """T with T Tᵀ = Z. The sweep has summed all the rows alive but the few that survived a tick."""
    algebra = swept.source.algebra
    survivors = alive[clocks.first_ticks_of(alive) >= schedule.horizon]
    gram = algebra.plus_gram(swept.unticked[1], swept.source.fetch(survivors))
    return linalg.inverse_root(algebra.get(gram))


def alive_when_clocks_stop(
    problem: Problem,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    swept: Swept,
    size: int,
) -> Positions:
    """The rows alive at the horizon, or at the moment `size` are left if that comes first."""
    first_ticks = clocks.first_ticks_of(swept.positions)
    tried = first_ticks >= schedule.horizon
    positions = swept.positions[tried]
    suspects = Suspects(positions, swept.source.fetch(positions), first_ticks[tried])
    read = partial(unticked_at, problem.pool, coordinates.basis, clocks, schedule.edges, swept)
    sums = swept.unticked, swept.last_factor
    timeline = Timeline(swept.source.algebra, schedule.edges, *sums, read, not schedule.in_place)
    # Times of removal matter only if the draw may end before the horizon.
    removed_at = settle(suspects, clocks.key, timeline, exact_times=bool((~tried).sum() < size))
    if schedule.hands_over:
        alive = ~tried
        alive[tried] = removed_at == STILL_ALIVE
        if alive.sum() >= size:
            return swept.positions[alive]
    return _last_alive(problem, clocks, schedule.horizon, positions, removed_at, size)


def _first_sweep(
    problem: Problem, clocks: Clocks, schedule: Schedule, report: Report
) -> tuple[Coordinates, Swept]:
    """The sweep sums XᵀX anyway, so well-conditioned columns need no pass of their own."""
    pool, every = problem.pool, range(schedule.n_batches)
    if schedule.in_place:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            coordinates = Coordinates.as_stored(pool.take(problem.keep), problem.penalties)
            swept = sweep(pool, coordinates, clocks, schedule, report)
            if linalg.trusted_cholesky(
                swept.source.algebra.get(swept.unticked[-1]), pool.precision
            ):
                return coordinates, swept
            del swept
        # The pass below finds better coordinates, or says what is wrong with X.
        found, grams = first_pass(problem), None
    else:
        found = first_pass(problem, partial(grams_of, clocks, schedule.edges, every, None))
        grams = found.extra
    coordinates = whiten(problem, found)[0]
    grams = grams if coordinates.basis is None else None
    return coordinates, sweep(pool, coordinates, clocks, schedule, report, grams)


def _last_alive(
    problem: Problem,
    clocks: Clocks,
    horizon: float,
    suspects: Positions,
    removed_at: Floats,
    size: int,
) -> Positions:
    """The `size` rows that last longest, or all alive at the horizon if those are more.

    A row that is no suspect goes at its first tick, so this reads clocks and not X.
    """
    reach = max(horizon, size / problem.n_candidates)
    while True:
        reach = min(reach + 6 * np.sqrt(reach / problem.n_candidates), 1.0)
        rows, levels = [], []
        for span in spans(problem.pool.n_rows, _CLOCKS_AT_ONCE):
            ends = clocks.first_ticks(span.start, span.stop)
            within = slice(*suspects.searchsorted([span.start, span.stop]))
            ends[suspects[within] - span.start] = removed_at[within]
            late = np.flatnonzero(ends < reach)
            rows.append(span.start + late)
            levels.append(ends[late])
        if sum(map(len, rows)) >= size:
            break
    ends = np.concatenate(levels)
    alive = ends < horizon
    if missing := max(size - int(alive.sum()), 0):
        removed = np.flatnonzero(~alive)
        alive[removed[np.argpartition(ends[removed], missing - 1)[:missing]]] = True
    return np.concatenate(rows)[alive]
