"""One target's fitted model, and what it predicts. `fitting` makes one."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuvol.linalg.row_math import NUMPY_MATH, RowMath
from gpuvol.models.bayesian_ridge import PredictiveVariance
from gpuvol.models.gaussian_process import MAX_NONLINEAR_LABELS, GaussianProcess, ProcessPredictor
from gpuvol.models.spectra import Preprocessing
from gpuvol.runtime.arrays import Floats

MAX_EXPONENT = 300.0  # The square of its exponential is still finite.


@dataclass(frozen=True)
class ModelOptions:
    """The model that the caller asks for."""

    lam: Any = None  # if given, plain ridge with this penalty
    nonlinear: bool = False
    log: bool = False
    preprocess: bool = True  # a spectrum, if the pool has one

    def check(self, n_labels: int) -> None:
        """Refuse what cannot be fitted. Call this before any label is paid for."""
        if self.nonlinear and self.lam is not None:
            raise ValueError("lam is a linear model's penalty; leave it out of a nonlinear one")
        if self.nonlinear and n_labels > MAX_NONLINEAR_LABELS:
            raise ValueError(
                f"the nonlinear model takes at most {MAX_NONLINEAR_LABELS:,} labels, and these are "
                f"{n_labels:,}; use fewer, or the linear model"
            )


class Responses(NamedTuple):
    """What a model expects of some rows. See `Model` for the units."""

    mean: Floats
    variance: Floats = np.empty(0)  # the expected squared error of the mean, if it was asked for


class LinearPredictor(NamedTuple):
    """A linear model, reduced to the constants that its predictions need."""

    coef: Floats
    bias: Floats
    mean_row: Floats
    variance: PredictiveVariance | None
    preprocessing: Preprocessing | None  # Only the variance needs it, as `coef` has it folded in.

    @property
    def width(self) -> int:
        return max(len(self.coef), len(self.variance.variances) if self.variance else 0)

    def __call__(self, rows: Floats, math: RowMath) -> list[Floats]:
        """Return the rows' responses, and then their variances if those are wanted."""
        responses = rows @ self.coef[1:] + self.coef[:1]
        if self.variance is None:
            return [responses]
        bias = rows @ self.bias[1:] + self.bias[:1]
        if self.preprocessing:
            rows = self.preprocessing(rows, math)
        return [responses, self.variance.at(rows - self.mean_row) + bias * bias]


class PreprocessedPredictor(NamedTuple):
    """A process that was fitted on preprocessed spectra."""

    preprocessing: Preprocessing
    process: ProcessPredictor

    @property
    def width(self) -> int:
        return self.process.width + len(self.preprocessing.means)

    def __call__(self, rows: Floats, math: RowMath) -> list[Floats]:
        return self.process(self.preprocessing(rows, math), math)


# A predictor's arithmetic suits any array library, so it can be moved to wherever the rows are.
# Its `width` is that of its widest temporary matrix.
Predictor: TypeAlias = LinearPredictor | ProcessPredictor | PreprocessedPredictor


@dataclass(frozen=True)
class Model:
    """What predicts one target. Apart from it, `Claims` says how well.

    The *response* is what was fitted: the label, or with `log` its logarithm. The variances, the
    bias and the process are in units of `response_scale`, so that no label's square overflows.
    """

    coef: Floats  # (1 + p,), the intercept first. Beside a process they are only for display.
    lam: float
    response_scale: float
    mean_row: Floats  # (p,), on which `predictive_variance` is centred
    predictive_variance: PredictiveVariance
    bias: Floats  # `coef` less that of the default fit, so zero unless λ was given
    has_spread: bool  # False if the labels say nothing of the error, as when they are all equal.
    process: GaussianProcess | None = None
    # With this, `mean_row`, the variance and the process are in terms of preprocessed rows.
    preprocessing: Preprocessing | None = None
    log: bool = False
    log_ceiling: float = MAX_EXPONENT  # the logarithm of the largest prediction
    limits: tuple[float, float] | None = None  # of a rate or a score, which no prediction passes
    widening: float = 1.0  # the factor on the variances that held-out labels have called for
    group_variance: float = 0.0  # Old formats add this to the variances instead.
    looks_positive: bool = False  # whether the labels suggest that the target is never negative

    @property
    def has_uncertainty(self) -> bool:
        """False for the models of the first release, which kept only their coefficients."""
        return not np.isnan(self.predictive_variance.noise)

    @property
    def noise(self) -> float:
        """The variance of the noise in a response."""
        return self.process.noise if self.process else self.predictive_variance.noise

    def predictor(self, with_variance: bool) -> Predictor:
        if self.process:
            variance = None
            if with_variance:
                variance = self.process.variance
                variance = variance._replace(floor=variance.floor + self.group_variance)
            process = self.process.predictor(self.response_scale, variance)
            if self.preprocessing:
                return PreprocessedPredictor(self.preprocessing, process)
            return process
        noise = self.predictive_variance.noise + self.group_variance
        linear_variance = self.predictive_variance._replace(noise=noise) if with_variance else None
        return LinearPredictor(
            self.coef, self.bias, self.mean_row, linear_variance, self.preprocessing
        )

    def responses(self, rows: Floats, *, with_variance: bool = True) -> Responses:
        """Return the responses of a few rows. For a pool, see `predictions`."""
        return Responses(*self.predictor(with_variance)(rows, NUMPY_MATH))

    def response(self, rows: Floats) -> Floats:
        return self.responses(rows, with_variance=False).mean

    def predict(self, rows: Floats) -> Floats:
        return self.prediction_from(self.response(rows))

    def std(self, rows: Floats) -> Floats:
        return self.std_from(self.responses(rows))

    def prediction_from(self, response: Floats) -> Floats:
        """Return the expected label, given the expected response."""
        if not self.log:
            return self.within_limits(response)
        # The mean of a lognormal label lies above its median.
        log_mean = response + self.response_scale**2 * self.noise / 2
        return self.within_limits(np.exp(np.minimum(log_mean, self.log_ceiling)))

    def within_limits(self, labels: Floats) -> Floats:
        return labels.clip(*self.limits) if self.limits else labels

    def response_std(self, responses: Responses) -> Floats:
        scale = self.response_scale if self.has_spread else np.nan
        return scale * np.sqrt(self.widening * responses.variance)

    def std_from(self, responses: Responses) -> Floats:
        """Return each label's deviation about its prediction, with `log` to first order."""
        if self.log:
            return self.response_std(responses) * self.prediction_from(responses.mean)
        return self.response_std(responses)

    def interval_from(self, responses: Responses, coverage: float) -> Floats:
        """Return the ends, (n, 2), of intervals that should hold this share of the labels."""
        n_deviations = NormalDist().inv_cdf((1 + coverage) / 2)
        reach = np.outer(self.response_std(responses), [-n_deviations, n_deviations])
        if not self.log:
            return self.within_limits(self.within_limits(responses.mean)[:, None] + reach)
        centres = np.minimum(responses.mean, self.log_ceiling)
        return self.within_limits(np.exp(np.minimum(centres[:, None] + reach, MAX_EXPONENT)))
