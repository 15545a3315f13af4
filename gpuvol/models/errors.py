"""Estimate a model's error on the pool, from its labels alone.

Labelled rows count with their residuals, and the others with the errors that the Bayesian fit
expects of them.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from gpuvol.models.fitting import FitResult, TrainingSet, tail_width
from gpuvol.models.geometry import PoolSample
from gpuvol.models.model import MAX_EXPONENT, Model
from gpuvol.runtime.arrays import Floats

# These equally likely values stand for a standard normal variable.
_NORMAL_QUANTILES = np.array([NormalDist().inv_cdf((k + 0.5) / 40) for k in range(40)])


def estimate_error(training: TrainingSet, result: FitResult) -> tuple[Model, float, float]:
    """Return the model, with a wider spread if groups call for it, and its RMSE and R²."""
    model = result.model
    if not model.has_spread:
        return model, np.nan, np.nan
    rmse, r2 = _expected_error(
        model, result.bayesian, training.rows, training.labels, training.pool
    )
    has_other_groups = training.has_groups and len(training.labels) < training.pool.n_rows
    if not has_other_groups or training.has_replicates:
        return model, rmse, r2
    same_fit = replace(training, vector_probability=result.vector_probability)
    return _with_held_out_error(model, same_fit, rmse, r2)


def _expected_error(
    model: Model, bayesian: Model, rows: Floats, labels: Floats, pool: PoolSample
) -> tuple[float, float]:
    """Return the model's RMSE and R² on the pool, taking the Bayesian fit's word for the truth."""
    unit = float(np.ptp(labels))  # All below is in this unit, so that no square overflows.
    if not unit:
        return 0.0, 0.0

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


def _with_held_out_error(
    model: Model, training: TrainingSet, rmse: float, r2: float
) -> tuple[Model, float, float]:
    """Raise a model's error and its spread to what it shows on groups that are held out.

    The fit takes a group's rows for independent evidence, and so is too sure of itself.
    """
    labels = training.labels
    # One group that is held out and guessed wildly must not decide the estimate.
    margin = np.ptp(labels) / 2
    lowest = labels.min() / 2 if model.log else labels.min() - margin
    held_out = np.clip(training.held_out_predictions(), lowest, labels.max() + margin)
    errors = np.log(labels / held_out) if model.log else labels - held_out
    shown_variance = training.unit_means(np.square(errors / model.response_scale)).mean()
    claimed_variance = model.response_variance(training.pool.sample).mean()

    unit = float(np.ptp(labels))  # All below is in this unit, so that no square overflows.
    shown_error = training.unit_means(np.square((labels - held_out) / unit)).mean()
    unlabelled_share = 1 - len(labels) / training.pool.n_rows
    error = max(unlabelled_share * shown_error, (rmse / unit) ** 2)
    variance_of_mean = np.var(training.unit_means(labels / unit), ddof=1) / training.n_units
    total_variance = np.var(labels / unit) + variance_of_mean
    group_variance = max(float(shown_variance - claimed_variance), 0.0)
    r2 = min(r2, float(1 - error / total_variance))
    return replace(model, group_variance=group_variance), unit * float(np.sqrt(error)), r2
