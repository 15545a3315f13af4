"""FastRegVol in batches, exactly.

Give every row a Poisson clock. At each tick the row is tried, and removed with probability
h = 1 − leverage. Each row alive is equally likely to tick next, so this is the paper's loop,
but all first ticks are known ahead and nearly all of them remove their row. `sweep` finds the
few that may not, and `settle` follows those in time order. The clocks are memoryless, so the
sequential loop can finish from the rows alive when they stop.
"""

from functools import partial

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.counter_rng import new_key
from gpuvol.runtime.progress import Report
from gpuvol.sampling.batched.schedule import Schedule, handover_size, plan
from gpuvol.sampling.batched.settle import STILL_ALIVE, Suspects, Timeline, settle
from gpuvol.sampling.batched.sweep import Gathered, batch_grams, sweep
from gpuvol.sampling.fastregvol import sequential_on_rows
from gpuvol.sampling.problem import Problem

_CLOCKS_AT_ONCE = 1 << 18


def fastregvol(
    problem: Problem, size: int, n_draws: int, rng: np.random.Generator, report: Report
) -> Positions:
    if problem.n_candidates <= handover_size(problem.pool.n_columns):
        frame, alive = problem.frame, problem.candidates()
        rows = frame.convert(problem.pool.take(alive))
        return alive[[sequential_on_rows(rows, frame.root, size, rng) for _ in range(n_draws)]]
    schedule = plan(problem.n_candidates, problem.pool.n_columns, size)
    return np.array([_draw(problem, schedule, size, rng, report) for _ in range(n_draws)])


def working_bytes(n_candidates: int, n_columns: int, size: int) -> int:
    """Roughly the Gram matrices that one draw holds at once."""
    if n_candidates <= handover_size(n_columns):
        return 0
    edges = plan(n_candidates, n_columns, size).edges
    n_open_ticks = n_columns * np.square(np.diff(np.log(edges[1:]))).sum()
    return int(8 * n_columns**2 * (2 * len(edges) + n_open_ticks))


def _draw(
    problem: Problem, schedule: Schedule, size: int, rng: np.random.Generator, report: Report
) -> Positions:
    clocks = Clocks(new_key(rng), problem.keep)
    alive, gathered = run_clocks(problem, clocks, schedule, size, report)
    if len(alive) == size:
        return alive
    frame = problem.frame
    if schedule.hands_over:
        rows = gathered.rows[gathered.positions.searchsorted(alive)]
    else:
        rows = frame.convert(problem.pool.take(alive))
    return alive[sequential_on_rows(rows, frame.root, size, rng)]


def run_clocks(
    problem: Problem, clocks: Clocks, schedule: Schedule, size: int, report: Report
) -> tuple[Positions, Gathered]:
    """The rows alive at the horizon, or at the moment `size` are left if that comes first."""
    floors, gathered = _sweep_and_prepare(problem, clocks, schedule, report)
    first_ticks = clocks.first_ticks_of(gathered.positions)
    tried = first_ticks >= schedule.horizon
    positions = gathered.positions[tried]
    suspects = Suspects(positions.tolist(), gathered.rows[tried], first_ticks[tried])
    grams_between = partial(batch_grams, problem.pool, problem.frame, clocks)
    # Times of removal matter if the draw may end before the horizon. Asking for them also
    # settles everything in one pass, which suits a pool that is costly to read.
    exact_times = np.count_nonzero(~tried) < size or not problem.pool.resident
    timeline = Timeline(schedule.edges, floors, grams_between)
    removed_at = settle(suspects, clocks.key, timeline, exact_times=bool(exact_times))
    if schedule.hands_over:
        alive = ~tried
        alive[tried] = removed_at == STILL_ALIVE
        if alive.sum() >= size:
            return gathered.positions[alive], gathered
    return _last_alive(problem, clocks, schedule.horizon, positions, removed_at, size), gathered


def _sweep_and_prepare(
    problem: Problem, clocks: Clocks, schedule: Schedule, report: Report
) -> tuple[list[Floats], Gathered]:
    """The sweep sums XᵀX anyway, so well-conditioned columns need no survey pass of their own."""
    pool, grams = problem.pool, None
    if pool.resident and not problem.is_prepared:
        try:
            with np.errstate(all="ignore"):
                frame = problem.stored_frame()
                floors, gathered = sweep(pool, frame, clocks, schedule, report)
            if problem.adopt_gram(floors[-1], frame):
                return floors, gathered
        except np.linalg.LinAlgError:
            pass  # the survey below finds a better frame, or says what is wrong with X
    elif not problem.is_prepared:
        every = range(schedule.n_batches)
        grams = problem.survey_with(lambda b: b.batches(clocks, schedule.edges).grams(every, None))
    frame = problem.frame
    return sweep(pool, frame, clocks, schedule, report, grams if frame.basis is None else None)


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
