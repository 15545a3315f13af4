"""The clock process run the slow and obvious way, one tick at a time."""

import heapq

import numpy as np

from gpuvol.runtime.clocks import tick_factor, tick_odds


def alive_after_clocks(X, lam, keep, key, horizon, size):
    alive = np.ones(len(X), dtype=bool)
    queue = [(-tick_factor(key, row, 0), row, 0) for row in range(len(X)) if row not in keep]
    heapq.heapify(queue)
    while len(queue) > size and -queue[0][0] >= horizon:
        minus_level, row, tick = heapq.heappop(queue)
        leverage = X[row] @ np.linalg.solve(
            X[alive].T @ X[alive] + lam * np.eye(X.shape[1]), X[row]
        )
        odds = tick_odds(key, row, tick)
        if odds / (1 + odds) <= leverage:
            heapq.heappush(queue, (minus_level * tick_factor(key, row, tick + 1), row, tick + 1))
        else:
            alive[row] = False
    return sorted(row for _, row, _ in queue)
