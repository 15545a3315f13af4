"""How batched FastRegVol cuts time into batches, and where it stops. None of it affects the law."""

from dataclasses import dataclass
from math import ceil, inf, log, sqrt

import numpy as np

from gpuvol.runtime.arrays import Floats, spans

BUNDLES_FROM = 160  # columns: the last rows then go a bundle of trials at a time

_DURATION = 1.4
_BUNDLED_ROWS_PER_COLUMN = 10
_STAGE_DURATION = 0.8  # a factor serves while the rows alive fall by exp of this


@dataclass(frozen=True)
class Schedule:
    """Batch b holds the first ticks with edges[b] ≤ level < edges[b + 1].

    Levels fall as time passes, so batch 0 is the latest. It lies beyond the horizon, where the
    clocks stop, and its rows are not tried.
    """

    edges: Floats
    stages: tuple[range, ...]  # runs of batches that share one factor, latest first
    hands_over: bool  # whether batch 0 is expected to go to the sequential loop
    in_place: bool  # whether the pool is one block, whose rows can be read in any order

    @property
    def horizon(self) -> float:
        return float(self.edges[1])

    @property
    def n_batches(self) -> int:
        return len(self.edges) - 1

    def streamed_bytes(self, n_columns: int) -> int:
        """Roughly the Gram matrices that the host holds for a pool that is read in blocks."""
        n_open_ticks = n_columns * np.square(np.diff(np.log(self.edges[1:]))).sum()
        return int(
            8 * n_columns**2 * (2 * len(self.edges) + n_open_ticks + 2 * _BUNDLED_ROWS_PER_COLUMN)
        )


def handover_size(n_columns: int) -> int:
    """Below this many rows, a batch's factorizations cost more than its trials."""
    if n_columns >= BUNDLES_FROM:
        return _BUNDLED_ROWS_PER_COLUMN * n_columns
    return max(16, min(n_columns**2 // 4, 2000 + 4 * n_columns))


def schedule_for(
    n_candidates: int, n_columns: int, size: int, *, in_place: bool, most_batches: float = inf
) -> Schedule:
    """Each batch takes a Gram matrix. Fewer cost time, and there is at least one to a stage."""
    # Aim so far below a large size that the clocks all but surely pass it on their own.
    overshoot = size - 6 * sqrt(size) - 4 * n_columns
    handover = handover_size(n_columns)
    horizon = max(handover, overshoot) / n_candidates
    # A batch of duration t leaves about d t² ticks open, so t goes as 1 / √d.
    duration = max(_DURATION / sqrt(n_columns), -log(horizon) / max(most_batches, 1))
    duration = min(duration, _STAGE_DURATION)
    n_tried = ceil(-log(horizon) / duration)
    edges = np.append(0.0, horizon ** np.linspace(1, 0, n_tried + 1))
    stages = spans(n_tried, round(_STAGE_DURATION / duration))
    return Schedule(
        edges,
        tuple(range(1 + stage.start, 1 + stage.stop) for stage in stages),
        hands_over=overshoot <= handover,
        in_place=in_place,
    )
