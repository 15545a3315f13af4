"""Estimate a model's error on the pool, from its labels alone.

Labelled rows count with their residuals, and the others with the errors that the Bayesian fit
expects of them.
"""

from statistics import NormalDist

import numpy as np

from gpuvol.models.geometry import PoolSample
from gpuvol.models.model import MAX_EXPONENT, Model
from gpuvol.runtime.arrays import Floats

# These equally likely values stand for a standard normal variable.
_NORMAL_QUANTILES = np.array([NormalDist().inv_cdf((k + 0.5) / 40) for k in range(40)])


def estimate_error(
    model: Model, bayesian: Model, rows: Floats, labels: Floats, pool: PoolSample
) -> tuple[float, float]:
    """Return the model's RMSE and R² on the pool, taking the Bayesian fit's word for the truth."""
    unit = float(np.ptp(labels))  # All below is in this unit, so that no square overflows.
    if not unit:
        is_whole_pool = 1 < len(labels) == pool.n_rows
        return (0.0, 0.0) if is_whole_pool else (np.nan, np.nan)

    if model.log:
        possible_labels = _possible_labels(bayesian, pool.sample, labels) / unit
        predictions = model.predict(pool.sample) / unit
        unlabelled_error = np.square(possible_labels - predictions[:, None]).mean()
        unlabelled_variance = possible_labels.var()
    else:
        to_unit = (model.response_scale / unit) ** 2
        variance = to_unit * bayesian.response_variance(pool.sample).mean()
        unlabelled_error = variance
        if model is not bayesian:
            unlabelled_error = to_unit * model.response_variance(pool.sample).mean()
        unlabelled_variance = np.var(bayesian.predict(pool.sample) / unit) + variance

    shares = np.array([len(labels), pool.n_rows - len(labels)]) / pool.n_rows
    residuals = (labels - model.predict(rows)) / unit
    mean_error = shares @ [np.square(residuals).mean(), unlabelled_error]
    total_variance = shares @ [np.var(labels / unit), unlabelled_variance]
    return unit * float(np.sqrt(mean_error)), float(1 - mean_error / total_variance)


def _possible_labels(model: Model, rows: Floats, labels: Floats) -> Floats:
    """Return equally likely labels for each row under a log model, as (n, 40).

    A lognormal tail would hold most of the squared error, and real targets seldom have one. So the
    tail reaches above the model's ceiling only as far as the largest few labels lie apart.
    """
    spread = model.response_scale * np.sqrt(model.response_variance(rows))
    responses = model.response(rows)[:, None] + np.outer(spread, _NORMAL_QUANTILES)
    ceiling = min(model.log_ceiling + tail_width(np.log(labels)), MAX_EXPONENT)
    return np.exp(np.minimum(responses, ceiling))


def tail_width(values: Floats) -> float:
    """Return how far apart the three largest values lie. It is small where they near a limit."""
    return float(np.ptp(np.sort(values)[-3:]))
