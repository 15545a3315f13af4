"""FastRegVol in batches, O(n d²): the paper's trials, with nearly all of them decided in one pass.

    give each row a Poisson clock                                       Clocks
    cut the time up to a horizon into batches                           schedule_for
    bound each row's leverage, and keep as suspects the few rows        sweep
        that survive their first tick against that bound
    find the tick at which each suspect is removed                      settle
    S = the rows alive at the horizon, or when only s are left          alive_when_clocks_stop
    remove rows from S by ordinary trials until |S| = s                 _finish

This is exact for three reasons.

1. At each tick a row is tried, and removed with probability h = 1 − leverage. Every row alive is
   equally likely to tick next, so the ticks in order of time are the trials of the paper's loop.
2. A tick's random number is fixed by the clocks' key, so the tick has one true verdict. Bounds
   decide a tick only where they prove that verdict. The rows are therefore the very ones that
   trying each tick in turn would leave.
3. The clocks are memoryless, so other trials can go on from the rows alive when they stop.

It is fast because all first ticks are known ahead, and all but about d ln(n / d) are fatal.
"""

from functools import partial

import numpy as np

from gpuvol.cpu_kernels.clocks import Clocks, new_key
from gpuvol.linalg import factorizations
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.progress import ProgressCallback
from gpuvol.sampling.bundles import RowSource, remove_in_bundles
from gpuvol.sampling.fastregvol.schedule import Schedule, uses_bundles
from gpuvol.sampling.fastregvol.settle import STILL_ALIVE, Suspects, Timeline, settle
from gpuvol.sampling.fastregvol.sweep import (
    BatchGrams,
    SweepResult,
    batch_grams,
    sweep,
    unticked_grams_at,
)
from gpuvol.sampling.prepare import Prepared, choose_coordinates, first_pass, with_padding
from gpuvol.sampling.problem import Coordinates, Problem
from gpuvol.sampling.sequential import sequential_on_rows

_CLOCKS_AT_ONCE = 1 << 18  # The first ticks of this many rows take 2 MB.
_MARGIN_DEVIATIONS = 6  # A count falls this many deviations short once in 10⁹ times.


def in_batches(
    problem: Problem,
    coordinates: Coordinates | None,
    schedule: Schedule,
    size: int,
    n_draws: int,
    rng: np.random.Generator,
    report: ProgressCallback,
) -> tuple[Positions, Coordinates]:
    """Return the sorted rows of each draw, as (n_draws, size), and the working coordinates.

    If there are no coordinates yet, the first sweep doubles as the pass that finds them.
    """

    def report_finish(share: float) -> None:
        report(share * schedule.horizon)  # About that share of the rows is alive at the horizon.

    small = problem.is_small(n_draws)
    draws = []
    for _ in range(n_draws):
        clocks = Clocks(new_key(rng), problem.keep, small=small)
        if coordinates is None:
            coordinates, swept = _first_sweep(problem, clocks, schedule, report)
        else:
            swept = sweep(problem, coordinates.for_sweep, clocks, schedule, report)
        alive = alive_when_clocks_stop(
            problem, coordinates.for_sweep, clocks, schedule, swept, size
        )

        if len(alive) > size:
            source = _source_of_alive(problem, coordinates, schedule, swept, alive)
            root_of_z = None
            if schedule.hands_over and uses_bundles(coordinates.order) and not coordinates.padded:
                root_of_z = _root_of_z_at_horizon(clocks, schedule, swept, alive)
            del swept  # With many columns, its Gram matrices are most of a draw's memory.
            alive = _finish(source, coordinates, alive, root_of_z, size, rng, report_finish, small)
        draws.append(alive)
    assert coordinates is not None
    return np.array(draws), coordinates


def without_batches(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, report: ProgressCallback
) -> Positions:
    """Draw from a pool so small that the clocks would stop at once. Return (n_draws, size)."""
    problem = prepared.problem
    coordinates = prepared.coordinates
    alive = problem.candidates()
    block = prepared.leverages.block
    if block is None:
        source = _copied_to_host(problem, coordinates, alive)
    else:
        source = RowSource.in_place(block, coordinates.basis)
    root_of_z = prepared.root_of_z
    small = problem.is_small(n_draws)
    draws = [
        _finish(source, coordinates, alive, root_of_z, size, rng, report, small)
        for _ in range(n_draws)
    ]
    return np.array(draws)


def _first_sweep(
    problem: Problem, clocks: Clocks, schedule: Schedule, report: ProgressCallback
) -> tuple[Coordinates, SweepResult]:
    """Find the working coordinates and sweep in them, sharing a pass between the two if possible.

    The sweep sums XᵀX anyway, so well-conditioned columns need no pass of their own.
    """
    if schedule.in_place:
        as_stored = _sweep_as_stored(problem, clocks, schedule, report)
        if as_stored is not None:
            return as_stored
        # This pass leads to better coordinates, or says what is wrong with X.
        summary = first_pass(problem)
    else:
        all_batches = range(schedule.n_batches)
        sum_batches = partial(batch_grams, clocks, schedule.edges, all_batches, None)
        summary = first_pass(problem, also_sum=sum_batches)

    coordinates, _ = choose_coordinates(problem, summary)
    coordinates = with_padding(problem, summary, coordinates)
    summed = None if summary.extra_sum is None else BatchGrams(summary.extra_sum, summary.rounding)
    return coordinates, sweep(problem, coordinates.for_sweep, clocks, schedule, report, summed)


@np.errstate(all="ignore")
def _sweep_as_stored(
    problem: Problem, clocks: Clocks, schedule: Schedule, report: ProgressCallback
) -> tuple[Coordinates, SweepResult] | None:
    """Sweep unchecked rows as they are stored. Return None if that cannot be trusted after all."""
    pool = problem.pool
    try:
        coordinates = Coordinates.as_stored(pool.take(problem.keep), problem.penalties)
        swept = sweep(problem, coordinates, clocks, schedule, report)
    except np.linalg.LinAlgError:
        return None
    gram_of_all_rows = swept.source.algebra.get(swept.unticked_grams[-1])
    if factorizations.trusted_cholesky(gram_of_all_rows, pool.precision) is None:
        return None
    return coordinates, swept


def alive_when_clocks_stop(
    problem: Problem,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    swept: SweepResult,
    size: int,
) -> Positions:
    """Return the sorted rows alive at the horizon, or when `size` are left if that comes first."""
    first_ticks = clocks.first_ticks_of(swept.positions)
    is_suspect = first_ticks >= schedule.horizon
    is_unticked = ~is_suspect  # These are the rows of batch 0, if the sweep has listed them.
    positions = swept.positions[is_suspect]
    suspects = Suspects(
        positions=positions,
        rows=swept.source.fetch(positions),
        first_ticks=first_ticks[is_suspect],
    )
    timeline = Timeline(
        algebra=swept.source.algebra,
        schedule=schedule,
        unticked_grams=swept.unticked_grams,
        horizon_factor=swept.horizon_factor,
        unticked_grams_at=partial(
            unticked_grams_at, problem.pool, coordinates.basis, clocks, schedule.edges, swept
        ),
    )
    # The times of the removals matter only if the draw may end before the horizon.
    may_end_early = bool(is_unticked.sum() < size)
    removed_at = settle(suspects, clocks, timeline, exact_times=may_end_early)

    if schedule.hands_over:
        is_alive = is_unticked.copy()
        is_alive[is_suspect] = removed_at == STILL_ALIVE
        if is_alive.sum() >= size:
            return swept.positions[is_alive]
    return _last_alive(problem, clocks, schedule.horizon, positions, removed_at, size)


def _last_alive(
    problem: Problem,
    clocks: Clocks,
    horizon: float,
    suspects: Positions,
    removed_at: Floats,
    size: int,
) -> Positions:
    """Return the `size` rows that last longest, or all alive at the horizon if those are more."""
    # About level · n rows outlast a level. Start a margin above the level that should be enough.
    cutoff = max(horizon, size / problem.n_candidates)
    while True:
        deviation = np.sqrt(cutoff / problem.n_candidates)
        cutoff = min(cutoff + _MARGIN_DEVIATIONS * deviation, 1.0)
        rows, levels = _rows_outlasting(cutoff, problem.pool.n_rows, clocks, suspects, removed_at)
        if len(rows) >= size:
            break

    is_chosen = levels < horizon
    n_missing = size - int(is_chosen.sum())
    if n_missing > 0:
        removed = np.flatnonzero(~is_chosen)
        last_to_go = np.argpartition(levels[removed], n_missing - 1)[:n_missing]
        is_chosen[removed[last_to_go]] = True
    return rows[is_chosen]


def _rows_outlasting(
    cutoff: float, n_rows: int, clocks: Clocks, suspects: Positions, removed_at: Floats
) -> tuple[Positions, Floats]:
    """Return the sorted rows that are alive at the level `cutoff`, and the levels at which they go.

    A row that is no suspect goes at its first tick, so this reads the clocks and not X.
    """
    late_rows = []
    late_levels = []
    for span in spans(n_rows, _CLOCKS_AT_ONCE):
        levels = clocks.first_ticks(span.start, span.stop)
        first, stop = suspects.searchsorted([span.start, span.stop])
        levels[suspects[first:stop] - span.start] = removed_at[first:stop]
        late = np.flatnonzero(levels < cutoff)
        late_rows.append(span.start + late)
        late_levels.append(levels[late])
    return np.concatenate(late_rows), np.concatenate(late_levels)


def _source_of_alive(
    problem: Problem,
    coordinates: Coordinates,
    schedule: Schedule,
    swept: SweepResult,
    alive: Positions,
) -> RowSource:
    """Return the sweep's source if it has all these rows, and otherwise read them from the pool."""
    if not (schedule.in_place or schedule.hands_over):
        return _copied_to_host(problem, coordinates, alive)
    if coordinates.padded is None or coordinates.basis is None:
        return swept.source
    algebra, fetch_stored = swept.source
    basis = algebra.put(coordinates.basis)
    return RowSource(algebra, lambda rows: algebra.product(fetch_stored(rows), basis))


def _copied_to_host(problem: Problem, coordinates: Coordinates, rows: Positions) -> RowSource:
    return RowSource.on_host(rows, coordinates.convert(problem.pool.take(rows)))


def _root_of_z_at_horizon(
    clocks: Clocks, schedule: Schedule, swept: SweepResult, alive: Positions
) -> Floats:
    """Return T with T Tᵀ = Z for the rows alive at the horizon.

    The sweep has summed all of them already, but for the few that survived a tick.
    """
    algebra = swept.source.algebra
    survivors = alive[clocks.first_ticks_of(alive) >= schedule.horizon]
    gram = algebra.plus_gram(swept.unticked_grams[1], swept.source.fetch(survivors))
    return factorizations.inverse_root(algebra.get(gram))


def _finish(
    source: RowSource,
    coordinates: Coordinates,
    alive: Positions,
    root_of_z: Floats | None,
    size: int,
    rng: np.random.Generator,
    report: ProgressCallback,
    small: bool,
) -> Positions:
    """Remove rows of `alive` by ordinary trials, with no clocks, and return the `size` left."""
    if uses_bundles(coordinates.order):
        return remove_in_bundles(source, coordinates, alive, root_of_z, size, rng, report)
    rows = source.algebra.get(source.fetch(alive))
    return alive[sequential_on_rows(rows, coordinates.root, size, rng, small=small)]
