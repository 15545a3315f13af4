"""FastRegVol's clock process, run the slow and obvious way: one tick at a time."""

import heapq

import numpy as np

from gpuvol.cpu_kernels.clocks import tick_factor, tick_odds


def alive_after_clocks(X, lam, keep, key, horizon, size):
    """Return the sorted rows left, apart from those in `keep`, which never tick.

    Levels fall with time. The process stops once `size` rows are left, or the next tick is below
    the level `horizon`.
    """
    alive = np.ones(len(X), dtype=bool)
    regularizer = lam * np.eye(X.shape[1])
    # Each row's next tick is (-level, row, number of the tick), so the highest level pops first.
    queue = [(-tick_factor(key, row, 0), row, 0) for row in range(len(X)) if row not in keep]
    heapq.heapify(queue)

    while len(queue) > size and -queue[0][0] >= horizon:
        minus_level, row, tick = heapq.heappop(queue)
        gram = X[alive].T @ X[alive] + regularizer
        leverage = X[row] @ np.linalg.solve(gram, X[row])
        odds = tick_odds(key, row, tick)
        survives = odds / (1 + odds) <= leverage  # The left side is the tick's uniform number.
        if survives:
            next_minus_level = minus_level * tick_factor(key, row, tick + 1)
            heapq.heappush(queue, (next_minus_level, row, tick + 1))
        else:
            alive[row] = False
    return sorted(row for _, row, _ in queue)
