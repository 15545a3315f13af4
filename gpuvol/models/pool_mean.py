"""The mean label of the whole pool: the labels where there are any, and predictions elsewhere."""

import numpy as np

from gpuvol.linalg.factorizations import squared_norms
from gpuvol.models.features import Features
from gpuvol.models.fitting import TrainingSet
from gpuvol.models.model import Model
from gpuvol.models.predictions import predict_pool

# The interval widens for a possible bias of up to this share of the RMSE. On real data that raises
# the coverage of the 90% interval from 84% to 90%.
_BIAS_OF_OUTLYING_ROWS = 0.2


def pool_mean(
    features: Features, training: TrainingSet, model: Model, rmse: float
) -> tuple[float, float]:
    """Return the estimate of the pool's mean label, and its standard deviation."""
    if model.process or model.log:
        pool, scaling = features.raw or (features.pool, None)
        mean_prediction = predict_pool(pool, model, scaling).mean()
    else:
        mean_prediction = model.predict(features.means[None])[0]
    residuals = training.labels - model.predict(training.rows)
    mean = mean_prediction + residuals.sum() / training.pool.n_rows
    return float(mean), _standard_deviation(training, rmse)


def _standard_deviation(training: TrainingSet, rmse: float) -> float:
    """Return the error of a mean of residuals, with an allowance for how the rows were chosen.

    The first part is that of a survey's regression estimator: the model's error over the root of
    the number of labels. But chosen rows are more outlying than the pool's, and whatever the model
    misses about such rows biases the mean, so the allowance grows with that excess.
    """
    geometry = training.pool.likeliest
    centre = geometry.sample.mean(axis=0)
    in_pool = squared_norms(geometry.base_map(geometry.centred_sample))
    labelled = squared_norms(geometry.base_map(training.rows - centre))
    spread = max(in_pool.std(), 1e-6)  # In a balanced design, all rows are equally far out.
    excess = abs(labelled.mean() - in_pool.mean()) / spread
    relative_bias = _BIAS_OF_OUTLYING_ROWS * min(excess, 1.0)
    unlabelled_share = 1 - len(labelled) / training.pool.n_rows
    return rmse * float(np.sqrt(unlabelled_share * (1 / training.n_units + relative_bias**2)))
