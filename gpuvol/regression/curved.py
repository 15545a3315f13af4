"""The nonlinear fit: kernel ridge, with a linear kernel and a Matérn one in shares.

The shares and λ are averaged by their evidence, which makes it a Gaussian process (Rasmussen and
Williams, 2006, chapters 2 and 4).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuvol.host.linalg import squared_norms
from gpuvol.regression.evidence import LAMS, Evidence, chances_of, eigen
from gpuvol.regression.geometry import Geometry, Lift
from gpuvol.regression.linear import Linear
from gpuvol.runtime.arrays import Floats, Positions

MOST_LABELS = 2000  # the fit takes time with their cube

_SHARES = (0.02, 0.3, 0.6, 1.0)  # of the Matérn kernel
_MATERN_SPREAD = 0.6  # about the variance that it gives to labels, among features of variance 1
_QUANTILES = np.linspace(0, 1, 65)
_LEAST_LAM = 1e-8


def matern(squared_distances: Floats) -> Floats:
    """Of order 3/2."""
    distances = np.sqrt(3 * np.maximum(squared_distances, 0))
    return (1 + distances) * np.exp(-distances)


def _with_ranks(rows: Floats, ranked: Positions, knots: Floats) -> Floats:
    """Beside each quantity, its rank in the pool, which tells rows apart where they are dense."""
    ranks = np.empty((len(rows), len(ranked)))
    for place, (column, own) in enumerate(zip(ranked, knots, strict=True)):
        values, which = np.unique(own, return_inverse=True)
        middles = np.bincount(which, _QUANTILES) / np.bincount(which)
        ranks[:, place] = np.sqrt(12) * (np.interp(rows[:, column], values, middles) - 0.5)
    return np.hstack([rows, ranks])


@dataclass(frozen=True)
class Curve:
    ranked: Positions  # columns
    knots: Floats  # the quantiles of each
    anchors: Floats  # the labelled rows
    straight: Lift  # to the linear kernel's features
    near: Lift  # to those in which distances are taken
    level: float
    duals: Floats  # the anchors' coefficients, under each of the two kernels
    share: float  # of the Matérn kernel in the likeliest mixture, which gives the variance
    noises: Floats  # of its `Evidence`

    def _features(self, rows: Floats) -> tuple[Floats, Floats]:
        rows = _with_ranks(rows, self.ranked, self.knots)
        return self.straight(rows), self.near(rows)

    @cached_property
    def _anchors(self) -> tuple[Floats, Floats]:
        return self._features(self.anchors)

    def kernels(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The linear and the Matérn one against the anchors, and the linear one's diagonal."""
        (straight, near), (their_straight, their_near) = self._features(rows), self._anchors
        gaps = squared_norms(near)[:, None] + squared_norms(their_near) - 2 * near @ their_near.T
        return straight @ their_straight.T, matern(gaps) / _MATERN_SPREAD, squared_norms(straight)

    def mixture(self, rows: Floats) -> tuple[Floats, Floats]:
        """The likeliest kernel against the anchors, and its diagonal."""
        (linear, curved, own), a = self.kernels(rows), self.share
        return (1 - a) * linear + a * curved, (1 - a) * own + a / _MATERN_SPREAD

    def predict(self, rows: Floats) -> Floats:
        linear, curved, _ = self.kernels(rows)
        return self.level + linear @ self.duals[0] + curved @ self.duals[1]

    @cached_property
    def _learned(self) -> tuple[Floats, Floats]:
        """The anchors' mean kernel, and a root of what their labels take off the variance."""
        kernel = self.mixture(self.anchors)[0]
        squares, vectors = eigen(centred(kernel))
        taken = (self.noises / LAMS) @ (1 / (squares + LAMS[:, None]))
        return kernel.mean(axis=0), (vectors - vectors.mean(axis=0)) * np.sqrt(taken)

    def variance(self, rows: Floats) -> Floats:
        (kernel, own), (means, root) = self.mixture(rows), self._learned
        prior = (self.noises / LAMS).sum() * (own - 2 * kernel.mean(axis=1) + means.mean())
        left = np.maximum(prior - squared_norms((kernel - means) @ root), 0)
        return left + self.noises.sum() * (1 + 1 / len(self.anchors))


def centred(kernel: Floats) -> Floats:
    means = kernel.mean(axis=0)
    return kernel - means - means[:, None] + means.mean()


def fit_curve(linear: Linear) -> tuple[Curve, Evidence]:
    """On the labels of a linear fit, and with its way of seeing the columns."""
    curve, labels = _unfitted(linear), linear.labels - linear.labels.mean()
    kernels, found, duals = np.array(curve.kernels(curve.anchors)[:2]), [], []
    for share in _SHARES:
        squares, vectors = eigen(centred(np.tensordot([1 - share, share], kernels, 1)))
        parts = labels @ vectors
        # A smooth curve can pass through any labels, which proves nothing of their noise.
        residual = np.square(labels - vectors @ parts).sum() + _LEAST_LAM * labels @ labels
        found.append(Evidence.of(squares, parts, residual, len(labels)))
        dual = vectors @ (parts * (found[-1].chances @ (1 / (squares + LAMS[:, None]))))
        duals.append(np.outer([1 - share, share], dual - dual.mean()))
    chances = chances_of(found)
    mean, best = np.tensordot(chances, duals, 1), int(chances.argmax())
    level = float(linear.labels.mean() - (kernels.mean(axis=1) * mean).sum())
    fitted = replace(curve, level=level, duals=mean, share=_SHARES[best], noises=found[best].noises)
    return fitted, found[best]


def _unfitted(linear: Linear) -> Curve:
    """Distances count the features that seem to matter, after two steps of `Linear.relevance`."""
    given, n_columns = linear.geometry, linear.rows.shape[1]
    ranked = np.setdiff1d(np.arange(n_columns), np.hstack([[], *given.categories, *given.vectors]))
    knots = np.quantile(given.typical[:, ranked], _QUANTILES, axis=0, method="nearest").T
    if ranked.size:
        typical, rows = (_with_ranks(own, ranked, knots) for own in (given.typical, linear.rows))
        geometry = Geometry(typical, given.categories, given.vectors, given.spreads)
        precision = np.append(linear.precision, np.zeros(len(ranked)))
        linear = replace(linear, geometry=geometry, rows=rows, precision=precision)
    geometry, straight = linear.geometry, linear.relevance(linear.best)
    near = np.where(geometry.owners < 0, straight, geometry.tilt(1.0))
    for place in range(len(geometry.vectors)):  # whose own distances are kept, with its weight
        own = geometry.owners == place
        near[own] *= straight[own] @ geometry.variances[own] / (near[own] @ geometry.variances[own])
    lifts = (geometry.lift.times(geometry.weights(factors)) for factors in (straight, near))
    lifts = (Lift(scales, extra[:, extra.any(axis=0)]) for scales, extra in lifts)
    anchors, nothing = linear.rows[:, :n_columns], np.empty(0)
    return Curve(ranked, knots, anchors, next(lifts), next(lifts), 0.0, nothing, 0.0, nothing)
