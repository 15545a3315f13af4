"""How batched FastRegVol cuts time into batches, and where its clocks stop.

    level    0 ───────── horizon ─────────────────────────────────────── 1
    edges    0           1         2         3         4         5       6
    batches  │     0     │    1    │    2    │    3    │    4    │   5   │
    stages     not tried └─────── 0 ─────────┴──────── 1 ────────┴── 2 ──┘
                                                               ◄── time

The batches that are tried all last equally long, so their edges are in geometric progression.

None of this affects the law. Bounds only ever prove a tick's true verdict, and ordinary trials go
on from wherever the clocks stop. Shorter batches give tighter bounds, but each takes a Gram matrix.
"""

from dataclasses import dataclass
from math import ceil, inf, log, sqrt

import numpy as np

from gpuvol.runtime.arrays import Floats, spans

# These four are tuning, and change only the speed.
BUNDLES_FROM = 160  # With this many columns, the last rows go a bundle of trials at a time.
_BUNDLED_ROWS_PER_COLUMN = 10  # The bundles take over at this many rows for each column.
_DURATION = 1.4  # A batch lasts this long, divided by √d.
_STAGE_DURATION = 0.8  # A stage's factor serves while the rows alive fall by exp of this.


@dataclass(frozen=True)
class Schedule:
    """The batches of a draw. Batch b holds the first ticks with edges[b] ≤ level < edges[b + 1].

    Levels fall as time passes, so batch 0 is the latest. It lies beyond the horizon, where the
    clocks stop, and its rows are not tried.
    """

    edges: Floats  # (n_batches + 1,), rising from 0 to 1
    stages: tuple[range, ...]  # The runs of batches that share one factor, the latest first.
    hands_over: bool  # Ordinary trials are expected to go on from the rows alive at the horizon.
    in_place: bool  # The pool is one block, whose rows can be read in any order.

    @property
    def horizon(self) -> float:
        return float(self.edges[1])

    @property
    def n_batches(self) -> int:
        return len(self.edges) - 1

    @property
    def durations(self) -> Floats:
        """How long each batch but batch 0 lasts."""
        return np.diff(np.log(self.edges[1:]))

    def expected_open_ticks(self, n_columns: int) -> float:
        """Estimate how many ticks the bounds at the edges leave open.

        In a batch of duration t, about d t ticks are survived, and the two bounds differ by a share
        of about t. So about d t² ticks fall between them.
        """
        return n_columns * float(np.square(self.durations).sum())

    def streamed_bytes(self, n_columns: int) -> int:
        """Estimate the memory that the host needs for a pool that is read in blocks.

        It holds two Gram matrices for each edge, one for each open tick, and two copies of the rows
        that are handed over.
        """
        n_matrices = (
            2 * len(self.edges) + self.expected_open_ticks(n_columns) + 2 * _BUNDLED_ROWS_PER_COLUMN
        )
        return int(8 * n_columns**2 * n_matrices)


def schedule_for(
    n_candidates: int, n_columns: int, size: int, *, in_place: bool, max_batches: float = inf
) -> Schedule:
    """Choose the horizon and the batches for a draw of `size` rows.

    `max_batches` saves memory at a cost in time. Each stage still gets at least one batch.
    """
    # For a large size, aim so far below it that the clocks all but surely pass it on their own. The
    # margin is 6 standard deviations of the unticked rows' number, plus room for the survivors.
    rows_below_size = size - 6 * sqrt(size) - 4 * n_columns
    rows_at_handover = handover_size(n_columns)
    horizon = max(rows_at_handover, rows_below_size) / n_candidates
    total_duration = -log(horizon)

    # A batch of duration t leaves about d t² ticks open, so t goes as 1 / √d.
    best_duration = _DURATION / sqrt(n_columns)
    shortest_that_fits = total_duration / max(max_batches, 1)
    duration = min(max(best_duration, shortest_that_fits), _STAGE_DURATION)

    n_tried_batches = ceil(total_duration / duration)
    batches_per_stage = round(_STAGE_DURATION / duration)
    tried_batches = range(1, n_tried_batches + 1)
    return Schedule(
        edges=np.append(0.0, horizon ** np.linspace(1, 0, n_tried_batches + 1)),
        stages=tuple(tried_batches[span] for span in spans(n_tried_batches, batches_per_stage)),
        hands_over=rows_below_size <= rows_at_handover,
        in_place=in_place,
    )


def uses_bundles(n_columns: int) -> bool:
    """Say whether the trials after the horizon are made in bundles, and not one at a time."""
    return n_columns >= BUNDLES_FROM


def handover_size(n_columns: int) -> int:
    """Return the number of rows below which a batch's factorizations cost more than its trials."""
    if uses_bundles(n_columns):
        return _BUNDLED_ROWS_PER_COLUMN * n_columns
    break_even = min(n_columns**2 // 4, 2000 + 4 * n_columns)
    return max(break_even, 16)
