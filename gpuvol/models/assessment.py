"""Checks on a model: what drives it, mistyped labels, and what other options or more labels buy.

`assess` is the outline, and each check is a function below it. Where rows come in groups, each
group counts as one label, and is held out whole.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from gpuvol.linalg.row_math import NUMPY_MATH
from gpuvol.models.claims import Witnesses
from gpuvol.models.evidence import LAM_GRID
from gpuvol.models.fitted import Claims
from gpuvol.models.fitting import FitResult, HeldOut, TrainingSet
from gpuvol.models.gaussian_process import MAX_NONLINEAR_LABELS, centre_kernel
from gpuvol.models.model import Model
from gpuvol.runtime.arrays import Floats

_MIN_LABELS_TO_COMPARE = 20  # With fewer, held-out errors are rough, and tell no models apart.
_MAX_LABELS_TO_COMPARE = 1000  # This bounds the time spent on trying the nonlinear model.
_SMALL_GAIN = 0.05  # These two are shares of the squared error.
_CLEAR_GAIN = 0.15
_R2_BY_CHANCE = 3  # With n labels, held-out ones may show an R² of this over n by chance.
_WORTHWHILE_ERROR_RATIO = 0.95  # More labels are advised if they would bring the RMSE below this.

_MAX_MISTYPED = 3
_MIN_OTHER_LABELS = 5  # So many must remain to contradict the mistyped ones.
_MISTYPED_DEVIATIONS = 10  # A mistyped label is so many standard deviations from its prediction,
_MISTYPED_ERROR_RATIO = 5  # and so many times as far as any other label is from its own.

_ROWS_TO_SHUFFLE = 400
_MAX_KERNEL_ROWS = 1000  # The forecast takes a kernel's spectrum from at most so many rows.


@dataclass(frozen=True)
class Assessment:
    """The results of the checks on a model."""

    held_out: Floats  # each label's prediction in cross-validation
    mistyped: dict[int, float]  # what the other labels predict, by index among the labels
    forecast: dict[int, float]  # the RMSE with no given λ, by the number of labels
    effects: Floats  # of each feature on the response
    beats_mean: bool | None  # None where the labels cannot tell
    # These two are the share of the held-out RMSE that another model would save, if clearly any.
    nonlinear_gain: float
    other_scale_gain: float  # by taking the logarithm, or if this model does, by not taking it
    is_rough: bool  # the labels are too few for a sound estimate of the error
    more_would_help: bool


def assess(
    training: TrainingSet, result: FitResult, claims: Claims, held_out: HeldOut
) -> Assessment:
    """Run the checks on a fit."""
    options = training.options
    predictions = training.held_out(known=held_out).predictions
    forecast = forecast_errors(training, result, claims.rmse)

    nonlinear_gain = 0.0
    other_scale_gain = 0.0
    is_noisy_default_fit = options.lam is None and result.model.lam > 0
    if is_noisy_default_fit and not options.nonlinear:
        nonlinear_gain = _gain_from(training, predictions, nonlinear=True)
    if is_noisy_default_fit and training.labels.min() > 0:
        other_scale_gain = _gain_from(training, predictions, log=not options.log)
    return Assessment(
        held_out=predictions,
        mistyped=_find_mistyped(training, predictions),
        forecast=forecast,
        effects=_effects(result.model, training),
        beats_mean=_beats_mean(claims, training.n_units),
        nonlinear_gain=nonlinear_gain,
        other_scale_gain=other_scale_gain,
        is_rough=training.n_units < _MIN_LABELS_TO_COMPARE
        and len(predictions) < training.pool.n_rows,
        more_would_help=min(forecast.values(), default=np.inf)
        < _WORTHWHILE_ERROR_RATIO * claims.rmse,
    )


def _effects(model: Model, training: TrainingSet) -> Floats:
    """Return how far each feature moves the response: for a line, its slope times its deviation.

    For a curve it is the root mean square of the change when the feature is shuffled, over √2.
    The entries of a vector mean nothing one by one, and keep the linear fit's figures.
    """
    pool = training.preprocessings[0].pool if training.preprocessings else training.pool
    effects = np.abs(model.coef[1:]) * pool.sample.std(axis=0)
    if model.process is None:
        return effects
    rng = np.random.default_rng(0)
    rows = rng.permutation(pool.sample)[:_ROWS_TO_SHUFFLE]
    predictor = model.predictor(with_variance=False)
    (responses,) = predictor(rows, NUMPY_MATH)
    for column in np.setdiff1d(range(len(effects)), np.concatenate([[], *pool.likeliest.vectors])):
        shuffled = rows.copy()
        shuffled[:, column] = rng.permutation(rows[:, column])
        changes = (predictor(shuffled, NUMPY_MATH)[0] - responses) / model.response_scale
        effects[column] = model.response_scale * np.sqrt(np.square(changes).mean() / 2)
    return effects


def _beats_mean(claims: Claims, n_units: int) -> bool | None:
    """Say whether the model is clearly better than the labels' mean, or clearly no better."""
    if claims.r2 > max(_SMALL_GAIN, _R2_BY_CHANCE / n_units) or claims.r2 > 1 - _SMALL_GAIN**2:
        return True
    return False if n_units >= _MIN_LABELS_TO_COMPARE and claims.r2 < _SMALL_GAIN else None


def _relative_gain(
    training: TrainingSet, predictions: Floats, baseline: Floats, power: int = 2
) -> tuple[float, float]:
    """Return the share of the baseline's mean |error|^power saved, and its standard error."""
    # Volume sampling picks rows that hold a direction alone. Held out, those are guessed wildly,
    # which says nothing of the fit that has seen them.
    labels = training.labels
    clipped = np.clip([predictions, baseline], labels.min(), labels.max())
    losses = np.abs((clipped - labels) / (np.ptp(labels) or 1.0)) ** power
    errors, baseline_errors = map(training.unit_means, losses)
    gains = (baseline_errors - errors) / (baseline_errors.mean() or 1.0)
    return float(gains.mean()), float(gains.std() / np.sqrt(len(gains)))


def _gain_from(training: TrainingSet, held_out: Floats, **changes: bool) -> float:
    """Return the share of the held-out RMSE that a change of options clearly saves."""
    n_labels = len(training.labels)
    if training.n_units < _MIN_LABELS_TO_COMPARE:
        return 0.0
    if n_labels > _MAX_LABELS_TO_COMPARE:
        step = ceil(n_labels / _MAX_LABELS_TO_COMPARE)
        training = training.subset(np.arange(n_labels) % step == 0)
        held_out = training.held_out().predictions
    other = training.with_options(**changes).held_out().predictions
    gain, _ = _relative_gain(training, other, held_out)
    # On a skewed target a few rows hold most of the squares, so absolute errors rule out chance.
    absolute_gain, standard_error = _relative_gain(training, other, held_out, power=1)
    is_clear = gain > _CLEAR_GAIN and absolute_gain > 2 * standard_error
    return 1 - float(np.sqrt(1 - gain)) if is_clear else 0.0


def _find_mistyped(training: TrainingSet, held_out: Floats) -> dict[int, float]:
    """Find the few labels that are far from what the others predict, with those predictions."""
    labels = training.labels
    n_suspects = min(_MAX_MISTYPED, len(labels) - _MIN_OTHER_LABELS)
    if training.limits or n_suspects < 1:
        return {}
    others = np.argsort(-np.abs(labels - held_out))[n_suspects:]
    unit = np.ptp(labels[others])
    if not unit:  # A rare event among zeros is no slip.
        return {}
    spread = unit * np.std(labels[others] / unit)

    # The other rows of its group are the best witnesses against a label.
    clean = replace(training, groups=None).subset(others).fit().model
    expected = clean.predict(training.rows)
    errors = np.abs(labels - expected)
    for count in range(1, n_suspects + 1):
        suspects, others = np.split(np.argsort(-errors), [count])
        beyond_others = max(_MISTYPED_ERROR_RATIO * errors[others].max(), spread)
        beyond_chance = _MISTYPED_DEVIATIONS * clean.std(training.rows[suspects])
        if np.all(errors[suspects] > np.maximum(beyond_chance, beyond_others)):
            return {int(index): float(expected[index]) for index in np.sort(suspects)}
    return {}


def forecast_errors(training: TrainingSet, result: FitResult, rmse: float) -> dict[int, float]:
    """Return the RMSE to expect from twice and four times the labels, with no given λ."""
    if not np.ptp(training.labels) or np.isnan(rmse):
        return {}
    if training.options.lam is not None:
        training = training.with_options(lam=None)
        result = training.fit()
        witnesses = Witnesses(training, result.model, training.held_out(), training.pool.sample)
        rmse = witnesses.rmse(witnesses.squared_error)
    model = result.model
    n_labels = len(training.labels)
    max_labels = training.pool.n_rows
    if model.process:
        max_labels = min(max_labels, MAX_NONLINEAR_LABELS)
    sizes = [size for size in (2 * n_labels, 4 * n_labels) if size <= max_labels]
    if training.has_groups:
        # Only whole groups are independent, so the curve is that of a fit on their means.
        result = training.averaged().with_options(lam=None).fit()
    is_exact = not result.model.lam
    if is_exact or not sizes:
        return dict.fromkeys(sizes, rmse)

    spectrum = _kernel_spectrum(result, training.pool.sample)

    def expected_error(size: int) -> float:
        n_units = training.n_units * size // n_labels
        in_units_of_noise = 1 + 1 / n_units + _excess_error(spectrum, n_units)
        return float(result.evidence.weighted_noise @ in_units_of_noise)

    error_now = expected_error(n_labels)
    return {size: rmse * float(np.sqrt(expected_error(size) / error_now)) for size in sizes}


def _kernel_spectrum(result: FitResult, sample: Floats) -> Floats:
    """Return the eigenvalues of the covariance of the model's features over the pool."""
    process = result.model.process
    if result.model.preprocessing:
        sample = result.model.preprocessing(sample)
    if process:
        sample = sample[:: len(sample) // _MAX_KERNEL_ROWS + 1]
        kernels = replace(process.kernels, training_rows=sample)
        gram = centre_kernel(kernels.values().mixed(process.matern_share))
    else:
        features = result.feature_map(sample - sample.mean(axis=0))
        is_tall = len(features) > features.shape[1]
        gram = features.T @ features if is_tall else features @ features.T
    return np.maximum(np.linalg.eigvalsh(gram), 0) / len(sample)


def _excess_error(spectrum: Floats, n_labels: int) -> Floats:
    """Return ridge's learning curve at each λ of the grid: its error beyond the noise, over σ².

    That is the e with e = Σ μ / (λ + μ · n / (1 + e)), summed over the spectrum μ. It is found by
    bisection on log e.
    """
    low = np.full(len(LAM_GRID), -80.0)
    high = np.full(len(LAM_GRID), 80.0)
    for _ in range(40):
        middle = (low + high) / 2
        effective_labels = n_labels / (1 + np.exp(middle))
        terms = spectrum / (LAM_GRID[:, None] + spectrum * effective_labels[:, None])
        is_too_low = terms.sum(axis=1) > np.exp(middle)
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return np.exp(high)
