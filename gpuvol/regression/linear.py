"""The default linear fit, for one way of seeing the columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuvol.regression.evidence import Ridge, averaged_ridge, chances_of
from gpuvol.regression.geometry import Geometry, Lift
from gpuvol.runtime.arrays import Floats

POWERS = (1.0, 1.5, 2.0)  # to which a vector's spectrum may be raised

_VECTOR_WEIGHTS = (0.01, 0.1, 1.0, 10.0)  # beside the other columns
_FLOOR = 0.05  # of the mean squared coefficient


class Uncertainty(NamedTuple):
    """The variance of a label about its prediction, at a centred row."""

    noise: float
    diagonal: Floats  # of the coefficients' covariance, which is this plus terms of rank one
    directions: Floats  # one to a line
    variances: Floats  # negative where labels have lowered the diagonal's

    def at(self, rows: Floats) -> Floats:
        parts = np.square(rows @ self.directions.T) @ self.variances
        return self.noise + np.maximum(np.square(rows) @ self.diagonal + parts, 0)

    def times(self, factor: float) -> "Uncertainty":
        noise, diagonal, directions, variances = self
        return Uncertainty(factor * noise, factor * diagonal, directions, factor * variances)


class Step(NamedTuple):
    """One ridge fit, with the factors on the features' variances that it was made with."""

    factors: Floats
    lift: Lift
    ridge: Ridge

    @property
    def slopes(self) -> Floats:
        return self.lift.back(self.ridge.coef)

    def uncertainty(self, n_labels: int) -> Uncertainty:
        ridge, (scales, extra) = self.ridge, self.lift
        unseen = ridge.unseen if len(ridge.directions) < len(scales) else 0.0
        extra = extra.T[extra.any(axis=0) & bool(unseen)]
        directions = np.vstack([extra, self.lift.back(ridge.directions)])
        variances = np.append(np.full(len(extra), unseen), ridge.variances - unseen)
        # The intercept is uncertain too, and the labels have also chosen among fits.
        noise = ridge.noise * (1 + 3 / n_labels)
        return Uncertainty(noise, unseen * scales**2, directions, variances)


@dataclass(frozen=True)
class Linear:
    geometry: Geometry
    rows: Floats
    labels: Floats
    weights: Floats  # of the rows, with mean 1
    precision: Floats

    @cached_property
    def centre(self) -> Floats:
        return self.weights @ self.rows / len(self.rows)

    @cached_property
    def level(self) -> float:
        """The prediction at the centre."""
        return float(self.weights @ self.labels / len(self.rows))

    @cached_property
    def _features(self) -> Floats:
        return self.geometry.lift(np.sqrt(self.weights)[:, None] * (self.rows - self.centre))

    def step(self, factors: Floats) -> Step:
        scales, (n_labels, n_columns) = self.geometry.weights(factors), self.rows.shape
        lift, labels = self.geometry.lift.times(scales), self.labels - self.level
        rounding = np.append(self.precision * lift.scales, self.precision @ np.abs(lift.extra))
        ridge = averaged_ridge(
            self._features * scales,
            np.sqrt(self.weights) * labels,
            np.sqrt(n_labels) * rounding,
            may_be_exact=n_labels > n_columns + 1,
        )
        return Step(factors, lift, ridge)

    @cached_property
    def first(self) -> Step:
        """Each vector in turn gets the weight that the labels favour."""
        owners, factors = self.geometry.owners, self.geometry.tilt(POWERS[1])
        if len(np.unique(owners)) < 2:
            return self.step(factors)
        for place in range(len(self.geometry.vectors)):
            steps = (self.step(factors * np.where(owners == place, w, 1)) for w in _VECTOR_WEIGHTS)
            factors = (best := max(steps, key=lambda step: step.ridge.evidence.total)).factors
        return best

    def relevance(self, step: Step) -> Floats:
        """One step of EM (Tipping, 2001): a coefficient's second moment becomes its variance."""
        moments = step.ridge.second_moments / (step.ridge.unseen or 1.0) * step.factors
        # The entries of a vector mean nothing one by one.
        return np.where(self.geometry.owners < 0, self._like_seen_levels(moments), step.factors)

    def _like_seen_levels(self, moments: Floats) -> Floats:
        """A level that no label has shown gets the mean of the others."""
        for baseline, levels in enumerate(self.geometry.categories, self.rows.shape[1]):
            own = np.append(levels, baseline)
            seen = np.append(
                self.rows[:, levels].any(axis=0), not self.rows[:, levels].any(1).all()
            )
            moments[own[~seen]] = moments[own[seen]].mean()
        return moments

    @cached_property
    def steps(self) -> list[Step]:
        """The fits to be averaged."""
        geometry, first = self.geometry, self.first
        if first.ridge.is_exact or not self.labels.any():
            return [first]
        factors = self.relevance(first)
        if not geometry.vectors:
            return [self.step(factors)]
        # Tilts may be 0, so each vector's weight is read off its entries.
        tilts, weights = list(map(geometry.tilt, POWERS)), factors.copy()
        for place, entries in enumerate(geometry.vectors):
            weights[geometry.owners == place] = factors[entries[0]] / tilts[1][entries[0]]
        wanted = (weights * tilt for tilt in tilts)
        return [first if np.array_equal(own, first.factors) else self.step(own) for own in wanted]

    @cached_property
    def best(self) -> Step:
        return max(self.steps, key=lambda step: step.ridge.evidence.total)

    @cached_property
    def slopes(self) -> Floats:
        if not self.geometry.vectors and self.best is not self.first:
            # One step of EM is cautious. A bolder guess lets a few features have it all.
            squares = self._like_seen_levels(self.first.ridge.coef**2)
            return (self.best.slopes + self.step(squares + _FLOOR * squares.mean()).slopes) / 2
        chances = chances_of([step.ridge.evidence for step in self.steps])
        return chances @ [step.slopes for step in self.steps]

    def predict(self, rows: Floats) -> Floats:
        return self.level + (rows - self.centre) @ self.slopes

    def uncertainty(self) -> Uncertainty:
        """Using the labels twice makes a fit too sure, where the first is too timid."""
        found = self.best.uncertainty(len(self.rows))
        if self.best is self.first or (self.geometry.owners >= 0).all():
            return found
        rows, first = self.geometry.typical - self.centre, self.first.uncertainty(len(self.rows))
        return found.times(float(np.sqrt(first.at(rows).mean() / found.at(rows).mean())))
