"""How a choice of rows compares with uniform ones, by the mean variance of a prediction."""

from typing import NamedTuple

import numpy as np

from gpuvol.labelling.features import Features
from gpuvol.regression.scores import inverse_root_of_moments
from gpuvol.runtime.arrays import Floats, Positions

_CHEAP_WORK, _SAMPLE_ROWS = 2e9, 4000


class Versus(NamedTuple):
    ours: float  # the score `i`
    uniform: float  # its median
    lam: float  # the given one, or 1 where that leaves our rows singular


def beside_uniform(features: Features, rows: Positions, lam: float) -> Versus | None:
    """On a large pool both are estimates, from a sample. None if it would take long."""
    pool, rng = features.pool, np.random.default_rng(0)
    work = pool.n_columns**2 * (len(rows) + pool.n_columns)
    if work > 20 * _CHEAP_WORK:
        return None
    others = rng.choice(
        pool.n_rows, min(max(_SAMPLE_ROWS, 3 * len(rows)), pool.n_rows), replace=False
    )
    chosen, sample = np.split(pool.take(np.append(rows, others)), [len(rows)])
    if pool.resident and pool.n_rows * pool.n_columns**2 < _CHEAP_WORK:
        moments = pool.as_block().gram(None) / pool.n_rows
    else:
        moments = sample.T @ sample / len(sample)

    def score(values: Floats) -> float:
        root = inverse_root_of_moments(values, features.design.penalties(lam), pool.precision)
        return np.inf if root is None else float(np.vdot(moments @ root, root))

    if np.isinf(ours := score(chosen)):
        lam = 1.0
        ours = score(chosen)
    n_draws = 21 if work < _CHEAP_WORK / 100 else 3 if work < _CHEAP_WORK else 1
    draws = (rng.choice(sample, len(rows), replace=False) for _ in range(n_draws))
    return Versus(ours, float(np.median(list(map(score, draws)))), lam)
