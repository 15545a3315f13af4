"""The default linear fit: Bayesian ridge regression that learns its prior from the labels.

A *prior* here is a relative variance for each coefficient of a `Geometry`'s features. Any one prior
gives a ridge fit, which `evidence` averages over λ. The whole fit takes three steps.

1. Fit with a prior that treats all quantities alike.
2. Re-estimate the prior from that fit, so that features which seem to matter are shrunk less.
3. Fit again. With vectors, do so for a few shapes of their spectrum, and average by the evidence.
   With none, average with a fit whose prior is sparser.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuvol.models.evidence import RidgePosterior, averaged_ridge, posterior_over_models
from gpuvol.models.geometry import NO_VECTOR, FeatureMap, Geometry
from gpuvol.runtime.arrays import Floats

# Fits raise a vector's spectrum to a power, which favours its leading components. With 30 labels on
# embeddings, 1.5 gains 0.009 of R² over 1, and the final average over three gains 0.011 more.
_FIRST_POWER = 1.5
_POWERS = (1.0, _FIRST_POWER, 2.0)
# A vector may weigh this much beside the other columns, so that neither drowns the other.
_VECTOR_WEIGHTS = (0.01, 0.1, 1.0, 10.0)
_SPARSE_PRIOR_FLOOR = 0.05  # No feature's prior falls below this share of the mean.

# With n labels the noise is raised by 3/n: one for the intercept, two for choosing among fits.
# Those two put 2% more of the labels inside their intervals, given one label a column or fewer.
_EXTRA_DEGREES_OF_FREEDOM = 3


class PredictiveVariance(NamedTuple):
    """The variance of a label about its prediction, as a quadratic form in the centred row.

    The coefficients' covariance is diag(diagonal) + directionsᵀ · diag(variances) · directions.
    """

    noise: float
    diagonal: Floats  # (p,)
    directions: Floats  # (r, p)
    variances: Floats  # (r,), negative where the labels have lowered the diagonal's variance

    def at(self, centred_rows: Floats) -> Floats:
        coordinates = centred_rows @ self.directions.T
        from_directions = (coordinates * coordinates) @ self.variances
        from_diagonal = (centred_rows * centred_rows) @ self.diagonal
        return (from_diagonal + from_directions).clip(0, None) + self.noise


class RidgeFit(NamedTuple):
    """The fit under one prior."""

    prior: Floats
    feature_map: FeatureMap  # rescaled, so that its features' coefficients have equal priors
    posterior: RidgePosterior

    @property
    def slopes(self) -> Floats:
        """The coefficients of the p columns."""
        return self.feature_map.to_columns(self.posterior.coef)

    @property
    def log_evidence(self) -> float:
        return self.posterior.evidence.log_total

    def predictive_variance(self, n_labels: int) -> PredictiveVariance:
        """Restate the posterior's covariance in terms of the columns."""
        posterior = self.posterior
        scales, extra = self.feature_map
        if len(posterior.directions) < len(scales) and posterior.prior_variance:
            prior_variance = posterior.prior_variance
            extra_directions = extra.T[extra.any(axis=0)]
        else:  # The labelled rows span all columns, so no direction is left to the prior.
            prior_variance = 0.0
            extra_directions = extra.T[:0]
        seen_directions = self.feature_map.to_columns(posterior.directions)
        return PredictiveVariance(
            noise=posterior.noise * (1 + _EXTRA_DEGREES_OF_FREEDOM / n_labels),
            diagonal=prior_variance * scales**2,
            directions=np.vstack([extra_directions, seen_directions]),
            variances=np.append(
                np.full(len(extra_directions), prior_variance), posterior.variances - prior_variance
            ),
        )


@dataclass(frozen=True)
class BayesianRidge:
    """The fit of some labels in one geometry. Each step is computed when it is first needed."""

    geometry: Geometry
    rows: Floats
    labels: Floats
    weights: Floats  # of the rows, with mean 1
    precision: Floats  # the relative rounding in each column

    @cached_property
    def mean_row(self) -> Floats:
        return self.weights @ self.rows / len(self.rows)

    @cached_property
    def mean_label(self) -> float:
        return float(self.weights @ self.labels / len(self.rows))

    @cached_property
    def _features(self) -> Floats:
        weighted_rows = np.sqrt(self.weights)[:, None] * (self.rows - self.mean_row)
        return self.geometry.feature_map(weighted_rows)

    def _fit_with(self, prior: Floats) -> RidgeFit:
        n_labels, n_columns = self.rows.shape
        scales = self.geometry.scales_for(prior)
        feature_map = self.geometry.feature_map.rescaled(scales)
        rounding = np.append(
            self.precision * feature_map.scales, self.precision @ np.abs(feature_map.extra)
        )
        posterior = averaged_ridge(
            self._features * scales,
            np.sqrt(self.weights) * (self.labels - self.mean_label),
            np.sqrt(n_labels) * rounding,
            may_be_exact=n_labels > n_columns + 1,
        )
        return RidgeFit(prior, feature_map, posterior)

    @cached_property
    def _first_fit(self) -> RidgeFit:
        """Step 1. Each vector in turn gets the weight that the evidence favours."""
        vector_of_feature = self.geometry.vector_of_feature
        prior = self.geometry.spectral_prior(_FIRST_POWER)
        has_nothing_to_weigh = len(np.unique(vector_of_feature)) < 2
        if has_nothing_to_weigh:
            return self._fit_with(prior)
        for vector in range(len(self.geometry.vectors)):
            features = vector_of_feature == vector
            priors = [prior * np.where(features, weight, 1) for weight in _VECTOR_WEIGHTS]
            best = max(map(self._fit_with, priors), key=lambda fit: fit.log_evidence)
            prior = best.prior
        return best

    def updated_prior(self, fit: RidgeFit) -> Floats:
        """Step 2. Return the prior in which a coefficient's variance is its second moment in `fit`.

        This is one step of EM for automatic relevance determination (Tipping, 2001). The entries of
        a vector mean nothing one by one, so they keep their prior. On real tables it saves 1 to 5%
        of the loss.
        """
        posterior = fit.posterior
        updated = posterior.second_moments / (posterior.prior_variance or 1.0) * fit.prior
        updated = self._fill_unseen_levels(updated)
        return np.where(self.geometry.vector_of_feature == NO_VECTOR, updated, fit.prior)

    def _fill_unseen_levels(self, prior: Floats) -> Floats:
        """Give each level that no labelled row has the mean prior of its category's others."""
        prior = prior.copy()
        n_columns = self.rows.shape[1]
        for category, columns in enumerate(self.geometry.categories):
            indicators = self.rows[:, columns]
            is_baseline_seen = not indicators.any(axis=1).all()
            seen = np.append(indicators.any(axis=0), is_baseline_seen)
            features = np.append(columns, n_columns + category)
            prior[features[~seen]] = prior[features[seen]].mean()
        return prior

    @cached_property
    def _final_fits(self) -> list[RidgeFit]:
        """Step 3. The fits to be averaged."""
        first = self._first_fit
        if first.posterior.is_exact or not self.labels.any() or not self.rows.size:
            return [first]
        prior = self.updated_prior(first)
        if not self.geometry.vectors:
            return [self._fit_with(prior)]
        flat_prior = self._without_spectrum(prior)
        fits = []
        for power in _POWERS:
            prior = flat_prior * self.geometry.spectral_prior(power)
            is_unchanged = np.array_equal(prior, first.prior)
            fits.append(first if is_unchanged else self._fit_with(prior))
        return fits

    def _without_spectrum(self, prior: Floats) -> Floats:
        """Divide the first fit's spectral prior out, which leaves one weight for each vector."""
        spectral = self.geometry.spectral_prior(_FIRST_POWER)
        flat = prior.copy()
        for vector, columns in enumerate(self.geometry.vectors):
            entry = columns[0]  # A component's prior may be 0, and an entry's never is.
            flat[self.geometry.vector_of_feature == vector] = prior[entry] / spectral[entry]
        return flat

    @cached_property
    def best_fit(self) -> RidgeFit:
        """The final fit that has the most evidence."""
        return max(self._final_fits, key=lambda fit: fit.log_evidence)

    @property
    def log_evidence(self) -> float:
        """That of the best fit, for the labels as they were before they were weighted."""
        return self.best_fit.log_evidence + float(np.log(self.weights).sum()) / 2

    def _sparse_fit(self) -> RidgeFit:
        """Fit with a prior that lets a few features have it all, where EM's one step is cautious.

        On refined rows of real tables it saves 3% of the loss at d/2 labels, and 1.4% at d.
        """
        squares = self._fill_unseen_levels(self._first_fit.posterior.coef**2)
        return self._fit_with(squares + _SPARSE_PRIOR_FLOOR * squares.mean())

    @cached_property
    def slopes(self) -> Floats:
        """The coefficients of the p columns."""
        if not self.geometry.vectors and self.best_fit is not self._first_fit:
            return (self.best_fit.slopes + self._sparse_fit().slopes) / 2
        probabilities = posterior_over_models([fit.log_evidence for fit in self._final_fits])
        return probabilities @ [fit.slopes for fit in self._final_fits]

    @property
    def coef(self) -> Floats:
        """The intercept, and then the slopes."""
        return np.append(self.mean_label - self.mean_row @ self.slopes, self.slopes)

    def predict(self, rows: Floats) -> Floats:
        return self.mean_label + (rows - self.mean_row) @ self.slopes
