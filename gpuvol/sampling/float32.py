"""When a Gram matrix may be summed from float32 products, which take half the time or far less.

Storing X in float32 has moved each entry by up to u = 2⁻²⁴ of itself. Products in float32, over
runs of a few hundred rows that are added up in float64, move each entry Gⱼₖ of the Gram matrix by a
share ε of √(Gⱼⱼ Gₖₖ). This *rounding* is usually a few times u, but tens of times where a column
repeats one value. So it is measured, on a *pilot* of a few rows.

An error in G reaches the leverages through G⁻¹. A column whose inflation is v, as
`linalg.factorizations` defines it, moves them by about ε v of their size. A float32 Gram matrix is
used only in the columns for which that is at most `MAX_ERROR`.
"""

from typing import NamedTuple

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import Floats, Mask

MAX_ERROR = 2.0**-14

_UNIT_ROUNDOFF = 2.0**-24
_SAFE_SQUARES = (1e-20, 1e30)  # Float32 neither overflows nor loses digits to underflow here.

# These change only the speed.
MIN_WORK = 1 << 27  # Below this many multiply-adds, float32 saves less than the pilot costs.
_PILOT_RUNS = 4
_MIN_PILOT_ROWS = 1024
_MIN_ROWS_PER_PILOT_ROW = 8
_PILOT_INFLATION = 8  # So few rows may have this many times the inflation that all rows have.


class Pilot(NamedTuple):
    """What a few of a block's rows foretell of its Gram matrix."""

    gram: Floats  # (d, d), scaled up to the block's height
    rounding: float

    def n_doubtful(self) -> int:
        """Estimate for how many columns float32 will not do."""
        is_safe = are_safe(self.gram.diagonal())
        correlations, _ = factorizations.correlations(self.gram[np.ix_(is_safe, is_safe)])
        limit = _PILOT_INFLATION * max_inflation(self.rounding)
        n_sound = len(factorizations.split_columns(correlations, limit).root)
        return int(np.count_nonzero(self.gram.diagonal())) - n_sound


@np.errstate(all="ignore")
def run_pilot(block: Block, precision: Floats) -> Pilot | None:
    """Sum a few rows in both precisions. Return None if float32 is not allowed, or cannot pay."""
    n_rows, n_columns = block.shape
    run_length = max(2 * n_columns, _MIN_PILOT_ROWS) // _PILOT_RUNS
    is_tall = n_rows >= _MIN_ROWS_PER_PILOT_ROW * _PILOT_RUNS * run_length
    is_worthwhile = block.gains_by_float32 and is_tall and n_rows * n_columns**2 >= MIN_WORK
    # One exact column, such as an intercept, cannot hold a dependence by itself. Two can, and it
    # would have to be resolved to float64's precision.
    is_narrow = np.count_nonzero(precision == 0) <= 1
    if not (is_worthwhile and is_narrow):
        return None

    # The runs are of neighbouring rows, whose rounding errors may be alike.
    starts = np.linspace(0, n_rows - run_length, _PILOT_RUNS).astype(np.int64)
    rows = (starts[:, None] + np.arange(run_length)).ravel()
    pilot = block.copy_rows(rows, 0, None)
    gram = pilot.gram(None)
    if not np.isfinite(gram).all():
        return None
    safe = np.ix_(*[are_safe(gram.diagonal())] * 2)
    norms = np.sqrt(gram[safe].diagonal())
    errors = np.abs(pilot.gram(None, in_float32=True) - gram)[safe] / np.outer(norms, norms)
    return Pilot(gram * (n_rows / len(rows)), float(errors.max(initial=_UNIT_ROUNDOFF)))


def are_safe(squares: Floats) -> Mask:
    """Mark the columns whose sums of squares are well within the range of float32."""
    low, high = _SAFE_SQUARES
    return (low < squares) & (squares < high)


def max_inflation(rounding: float) -> float:
    return MAX_ERROR / rounding


def is_accurate(gram: Floats, inverse_root: Floats, rounding: float) -> bool:
    """Say whether a Gram matrix with this rounding will do in every column."""
    inflations = factorizations.inflations(gram.diagonal(), inverse_root)
    return bool(inflations.max(initial=0) <= max_inflation(rounding))
