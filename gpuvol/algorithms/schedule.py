"""How batched FastRegVol cuts time into batches, and where it stops. No choice here affects the law."""

from dataclasses import dataclass
from math import exp, log, sqrt

import numpy as np

from gpuvol.runtime.arrays import Floats

_STAGE_RATIO = 2.0
_BATCH_COST = 6.0  # its factorizations, over the cost of its open ticks for each row alive


@dataclass(frozen=True)
class Schedule:
    """Batch b holds the first ticks with edges[b] ≤ level < edges[b + 1].

    Levels fall as time passes, so batch 0 is the latest. It lies beyond the horizon, where the
    clocks stop, and its rows are not tried.
    """

    edges: Floats
    stages: tuple[range, ...]  # runs of batches that share one screen, latest first
    hands_over: bool  # whether batch 0 is expected to go to the sequential loop

    @property
    def horizon(self) -> float:
        return float(self.edges[1])

    @property
    def n_batches(self) -> int:
        return len(self.edges) - 1


def handover_size(n_columns: int) -> int:
    """Below this many rows, a batch's factorizations cost more than its trials one by one."""
    return max(16, 6 * n_columns)


def plan(n_candidates: int, n_columns: int, size: int) -> Schedule:
    # Aim so far below a large size that the clocks all but surely pass it on their own.
    overshoot = size - 6 * sqrt(size) - 4 * n_columns
    handover = handover_size(n_columns)
    edges = [0.0, max(handover, overshoot) / n_candidates]
    while edges[-1] < 1:
        edges.append(edges[-1] * exp(_duration(edges[-1] * n_candidates, n_columns)))
    edges[-1] = 1.0
    starts = [1]
    for batch in range(2, len(edges) - 1):
        if edges[batch] >= _STAGE_RATIO * edges[starts[-1]]:
            starts.append(batch)
    stages = tuple(map(range, starts, [*starts[1:], len(edges) - 1]))
    return Schedule(np.array(edges), stages, hands_over=overshoot <= handover)


def _duration(n_alive: float, n_columns: int) -> float:
    """A batch of duration t leaves about d t² ticks open, and each costs a part of it again.

    Against a fixed cost for each batch, the best t goes as n_alive^(-1/3). The lower limit keeps
    the number of batches logarithmic in n.
    """
    best = (_BATCH_COST * (1 + (64 / n_columns) ** 3) / n_alive) ** (1 / 3)
    return min(max(best, 0.4 / sqrt(n_columns)), 2 / sqrt(n_columns), log(2))
