"""What the labels say of the pool: the model's error, and the mean of all rows or of some.

Everything comes from the errors eᵢ of labels that a fit did not see. Chosen rows are more outlying
than the pool's, so each counts with a weight wᵢ: the share of the unlabelled rows that it stands
for. The squared error on those rows is then Σ wᵢeᵢ², and the variance of their mean Σ wᵢ²eᵢ².

A *unit* is a group, whose rows may share their errors, or else a single row. The constants were set
on real tables and scores, and docs/model.md says how often the claims hold.
"""

from dataclasses import dataclass
from functools import cached_property
from math import nan, sqrt

import numpy as np
from scipy.special import stdtrit

from gpuvol.models.fitted import DEVIATIONS_FOR_90, Claims, Mean
from gpuvol.models.fitting import HeldOut, TrainingSet
from gpuvol.models.geometry import Nearest
from gpuvol.models.model import Model, Responses
from gpuvol.runtime.arrays import Floats, Mask

# Held out, a row that holds a direction alone is guessed wildly. So without limits on predictions,
# a unit's part is cut to this share of the uncut total, or to that of so many average units if
# that is more. A label that is far out itself still counts in full.
_LARGEST_SHARE = 0.2
_LARGEST_IN_UNITS = 3
_LARGEST_RATIO = 2.0  # of the model's variance on the pool to that on the held-out rows
# In a mean's variance Σ wᵢ·wᵢ·eᵢ², one factor wᵢ is at most this many times an equal share.
_WIDEST_SHARING = 2.0
# Clipping biases the mean of skewed scores upwards, and the nearest labels bias it downwards. So a
# row's guess takes up to this much from its nearest label, and less the more remote that is.
_PULL_OF_NEAREST = 0.75
_TINY = 1e-24  # It keeps weights and sums of squares above zero.


def _weights(nearest: Nearest) -> Floats:
    """Share some rows among their nearest labels. A remote row is shared among all."""
    shares, remoteness = nearest
    nearness = 1 - np.square(remoteness)
    return nearness @ shares / len(shares) + (1 - nearness.mean()) / shares.shape[1]


def _unseen_rate(n_labels: int) -> float:
    """Return how common an outcome may be that no label has shown: the end of Wilson's interval."""
    return DEVIATIONS_FOR_90**2 / (n_labels + DEVIATIONS_FOR_90**2)


@dataclass(frozen=True)
class Witnesses:
    """A model's held-out errors, as evidence on rows that have no label.

    Errors are in units of the labels' range, so that no square overflows.
    """

    training: TrainingSet
    model: Model
    held_out: HeldOut
    unlabelled: Floats  # (m, p), rows that stand for all that have no label

    @cached_property
    def _range(self) -> float:
        return float(np.ptp(self.training.labels)) or 1.0

    @cached_property
    def _errors(self) -> Floats:
        """NaN for a row that was never held out."""
        return (self.training.labels - self.held_out.predictions) / self._range

    @cached_property
    def _residuals(self) -> Floats:
        """The model's errors on its own labels, in their own units."""
        return self.training.labels - self.model.predict(self.training.rows)

    @cached_property
    def _nearest(self) -> Nearest:
        return self.training.pool.likeliest.nearest(self.unlabelled, self.training.rows)

    @cached_property
    def _pool_weights(self) -> Floats:
        return _weights(self._nearest)

    def _parts(self, squares: Floats) -> tuple[Floats, Floats]:
        """Return each held-out unit's weight, and its part of the weighted mean of some squares."""
        is_known = ~np.isnan(self._errors)
        weights = self._pool_weights[is_known] + _TINY
        weights /= weights.sum()
        units = np.unique(self.training.units[is_known], return_inverse=True)[1]
        parts = np.bincount(units, weights * squares[is_known])
        return np.bincount(units, weights).astype(float), parts.astype(float)

    def _on_unlabelled(
        self, values: Floats, guesses: Floats, stds: Floats, unlabelled_stds: Floats
    ) -> float:
        """Carry held-out errors over to the unlabelled rows, and return their mean square there.

        A fit on fewer labels errs more, and one on rows like the pool's less. The model's own
        variances give a ratio for that, of which only the root is trusted. They ignore groups.
        """
        _, parts = self._parts(np.square(values - guesses))
        if parts.size and not self.model.limits:
            _, with_no_model = self._parts(np.square(values - np.median(values)))
            largest_part = max(_LARGEST_SHARE, _LARGEST_IN_UNITS / len(parts)) * parts.sum()
            parts = np.minimum(parts, np.maximum(largest_part, with_no_model))
        if self.training.has_groups:
            return float(parts.sum())
        _, when_held_out = self._parts(np.square(stds))
        ratio = (np.square(unlabelled_stds).mean() + _TINY) / (when_held_out.sum() + _TINY)
        return float(parts.sum()) * sqrt(min(ratio, _LARGEST_RATIO))

    @cached_property
    def _responses(self) -> Responses:
        return self.model.responses(self.unlabelled)

    @cached_property
    def squared_error(self) -> float:
        """The mean squared error on the unlabelled rows."""
        held_out = self.held_out
        stds = self.model.std_from(self._responses)
        parts = self.training.labels, held_out.predictions, held_out.stds, stds
        return self._on_unlabelled(*(part / self._range for part in parts))

    @property
    def widening(self) -> float:
        """The factor by which the model's own variances fall short of that, in the responses."""
        held_out = self.held_out
        stds = self.model.response_std(self._responses)
        parts = self.training.responses, held_out.responses, held_out.response_stds, stds
        scale = self.model.response_scale
        measured = self._on_unlabelled(*(part / scale for part in parts))
        return max(measured / (float(np.square(stds / scale).mean()) + _TINY), 1.0)

    def rmse(self, squared_error: float) -> float:
        """Return the RMSE on the whole pool, given the squared error on its unlabelled rows."""
        training = self.training
        residuals = self._residuals / self._range
        n_unlabelled = training.pool.n_rows - len(residuals)
        total = residuals @ residuals + n_unlabelled * squared_error
        return self._range * sqrt(total / training.pool.n_rows)

    def claims(self, mean_prediction: float) -> Claims:
        """Return all claims on the whole pool, given the mean of its rows' predictions."""
        labels = self.training.labels
        n_rows = self.training.pool.n_rows
        mean = self.mean_of(np.ones(len(labels), dtype=bool), n_rows, mean_prediction)
        if not self.model.has_spread:
            return Claims(nan, (nan, nan), nan, mean)

        rmse = self.rmse(self.squared_error)
        reach = np.exp(DEVIATIONS_FOR_90 * self._doubt()) ** 2
        low = self.squared_error / reach
        high = self.squared_error * reach
        if self.training.is_binary:
            high = max(high, _unseen_rate(self.training.n_units))
        labelled_share = len(labels) / n_rows
        weights = labelled_share / len(labels) + (1 - labelled_share) * self._pool_weights
        variance = weights @ np.square((labels - mean.value) / self._range)
        r2 = 1 - (rmse / self._range) ** 2 / variance if variance else 0.0
        return Claims(rmse, (self.rmse(low), self.rmse(high)), float(r2), mean)

    def _doubt(self) -> float:
        """Return the standard deviation of the logarithm of the estimated RMSE.

        By the delta method its variance is scatter / 4. That is doubled, as a few labels seldom
        show their whole tail. The second term allows for the folds' fits not being the model.
        """
        weights, parts = self._parts(np.square(self._errors))
        scatter = np.square(parts / (parts.sum() or 1.0) - weights).sum() if parts.any() else 0.0
        return sqrt(scatter / 2 + 1 / max(len(parts), 1))

    def mean_of(
        self, is_own: Mask, n_rows: int, mean_prediction: float, unlabelled: Floats | None = None
    ) -> Mean:
        """Estimate the mean label of `n_rows` rows, among which are the labelled rows `is_own`.

        For a subgroup, `unlabelled` is a sample of its other rows.
        """
        training = self.training
        own_rows = training.rows[is_own]
        value = float(mean_prediction + self._residuals[is_own].sum() / n_rows)
        n_unlabelled = n_rows - len(own_rows)
        if not n_unlabelled:
            return Mean(value, 0.0, (value, value))

        share = n_unlabelled / n_rows
        shift = self._pull(unlabelled)
        if unlabelled is None:
            weights = self._pool_weights
            offset = 0.0
        else:
            weights = np.zeros(len(is_own))
            if is_own.any():
                weights[is_own] = _weights(training.pool.likeliest.nearest(unlabelled, own_rows))
            offset = self._offset(weights, shift / self._range)
        value += share * (shift + self._range * offset)

        n_units = len(np.unique(training.units[is_own]))
        std = self._std_of_mean(weights, offset, n_units, n_unlabelled)
        if training.is_binary:
            std = float(np.fmax(std, _unseen_rate(n_units) / DEVIATIONS_FOR_90))
        ends = value + share * std * DEVIATIONS_FOR_90 * np.array([-1, 1])
        limits = (0.0, 1.0) if training.is_binary else self.model.limits
        low, high = (ends.clip(*limits) if limits else ends).tolist()
        return Mean(float(self.model.within_limits(np.array(value))), share * std, (low, high))

    def _pull(self, unlabelled: Floats | None) -> float:
        """Return how far their nearest labels move the mean of some rows' predicted scores.

        None stands for the whole pool's unlabelled rows.
        """
        if not self.model.limits:
            return 0.0
        if unlabelled is None:
            nearest = self._nearest
            predictions = self.model.prediction_from(self._responses.mean)
        else:
            nearest = self.training.pool.likeliest.nearest(unlabelled, self.training.rows)
            predictions = self.model.predict(unlabelled)
        gaps = nearest.shares @ self.training.labels - predictions
        return _PULL_OF_NEAREST * float(np.mean((1 - np.sqrt(nearest.remoteness)) * gaps))

    def _offset(self, weights: Floats, shift: float) -> float:
        """Return the error that a subgroup's labels have in common, shrunk as far as it is chance.

        The model may not know the subgroups, and then only their own labels show how they differ.
        """
        if not (weights.any() and self.model.has_spread):
            return 0.0
        offset = float(weights @ self._errors) - shift
        by_chance = self.squared_error * np.square(np.bincount(self.training.units, weights)).sum()
        return offset - by_chance / offset if offset**2 > by_chance else 0.0

    def _std_of_mean(
        self, row_weights: Floats, offset: float, n_units: int, n_unlabelled: int
    ) -> float:
        """Return the error in some unlabelled rows' mean. Times 1.645, it is Student's reach."""
        if not self.model.has_spread:
            return nan
        # Unequal weights and long tails leave about half of the degrees of freedom.
        degrees = max(self.training.n_units / 2, 2)
        scale = self._range * float(stdtrit(degrees, 0.95)) / DEVIATIONS_FOR_90
        if not n_units:  # Nothing shows how these rows differ, so they may all err alike.
            return scale * sqrt(self.squared_error)
        units = self.training.units
        weights = np.bincount(units, row_weights)
        sums = np.bincount(units, row_weights * (self._errors - offset))
        errors = sums / np.where(weights, weights, 1)
        # A unit's own error is a noisy guide to those near it, so average it with the common one.
        to_pool = self.squared_error / (self._parts(np.square(self._errors))[1].sum() + _TINY)
        own_squares = np.where(np.isnan(errors), self.squared_error, to_pool * np.square(errors))
        squares = (own_squares + self.squared_error) / 2
        sharing = weights * np.minimum(weights, _WIDEST_SHARING / n_units)
        variance = sharing @ squares + self.squared_error / n_unlabelled
        return scale * sqrt(variance)
