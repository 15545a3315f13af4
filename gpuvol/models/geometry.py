"""How each kind of column becomes features, for the default fit and for the choice of rows.

The prior gives every feature an independent coefficient, so the features decide what it favours.

- A quantity is one standardized feature.
- A category has a feature for every level, the baseline too, so that names cannot matter.
- A vector, such as an embedding, keeps one scale for all its entries. Its principal components are
  features as well, which lets a fit favour the directions in which the pool varies most.

The features are in this order: the p columns, each category's baseline, each vector's components.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuvol.linalg.factorizations import squared_norms
from gpuvol.linalg.host_algebra import HOST
from gpuvol.linalg.row_math import N_KNOTS, NUMPY_MATH, Curves
from gpuvol.runtime.arrays import NO_ROWS, Floats, Mask, Positions

MIN_VECTOR_WIDTH = 32  # Fewer plain numbers than this are never tried as one vector.
NO_VECTOR = -1  # Marks a feature that belongs to no vector.

_MAX_COMPONENTS = 128  # The principal components kept for each vector, which bounds the work.
_ROWS_FOR_MEDIAN = 32
_QUANTILES = np.linspace(0, 1, N_KNOTS)
_RANK_TOLERANCE = 1e-10  # A variance below this share of the largest is rounding.

# Plain numbers are no vector if the upper quartile of their scales is this many times the lower.
_MAX_SCALE_RATIO = 15
# A column whose scale is this many times the upper quartile is no part of the vector.
_OUTLYING_SCALE_RATIO = 20
# In a likely vector, the variance is spread over at least this share of the entries.
_MIN_EVENNESS = 1 / 8
# The prior odds on the geometry that the scales suggest.
_PRIOR_ODDS = 10


class FeatureMap(NamedTuple):
    """A linear map from p columns to p + k features: the columns rescaled, then k mixtures."""

    scales: Floats  # (p,)
    extra: Floats  # (p, k)

    def __call__(self, rows: Floats) -> Floats:
        return np.hstack([rows * self.scales, HOST.product(rows, self.extra)])

    def to_columns(self, coef: Floats) -> Floats:
        """Restate coefficients of the features, (..., p + k), as those of the columns, (..., p)."""
        of_columns, of_extra = np.split(coef, [len(self.scales)], axis=-1)
        return of_columns * self.scales + of_extra @ self.extra.T

    def rescaled(self, factors: Floats) -> "FeatureMap":
        """Return the map with each of its p + k features multiplied by a factor."""
        of_columns, of_extra = np.split(factors, [len(self.scales)])
        return FeatureMap(self.scales * of_columns, self.extra * of_extra)


class Nearest(NamedTuple):
    """Which of n labelled rows is the nearest to each of m others."""

    shares: Floats  # (m, n), 1 for the nearest, which ties share
    remoteness: Floats  # (m,), its squared distance over the median one, from 0 to 1


class Components(NamedTuple):
    variances: Floats  # (k,), from the largest down
    directions: Floats  # (p, k)


def principal_components(centred: Floats, max_count: int) -> Components:
    """Return the leading components of centred rows, by way of the smaller Gram matrix."""
    is_tall = centred.shape[0] > centred.shape[1]
    tall = centred if is_tall else centred.T
    eigenvalues, eigenvectors = np.linalg.eigh(HOST.product(tall.T, tall))
    rank = np.count_nonzero(eigenvalues > _RANK_TOLERANCE * eigenvalues.max(initial=0.0))
    count = min(max_count, rank)
    eigenvalues = eigenvalues[::-1][:count]
    eigenvectors = eigenvectors[:, ::-1][:, :count]
    directions = eigenvectors if is_tall else tall @ eigenvectors / np.sqrt(eigenvalues)
    return Components(eigenvalues / len(centred), directions)


def rank_curves(columns: Positions, quantiles: Floats) -> Curves:
    """Return the curves that give these columns' ranks in the pool, with mean 0 and variance 1.

    Ranks tell rows apart where they are dense. On real tables they save 5 to 15% of the loss.
    """
    levels = np.empty((len(columns), len(_QUANTILES)))
    for index, knots in enumerate(quantiles):
        # Tied quantiles share the mean of their levels.
        _, tie = np.unique(knots, return_inverse=True)
        levels[index] = (np.bincount(tie, _QUANTILES) / np.bincount(tie))[tie]
    return Curves(columns, quantiles, np.sqrt(12) * (levels - 0.5))


@dataclass(frozen=True)
class Geometry:
    """One reading of the columns as quantities, categories and vectors, and its features."""

    sample: Floats  # (m, p), rows from all along the pool
    categories: tuple[Positions, ...]  # the columns of each category
    vectors: tuple[Positions, ...]  # the columns of each vector
    original_scales: Floats  # each column's standard deviation before it was standardized
    has_spectrum: bool = False  # as its last vector

    @cached_property
    def centred_sample(self) -> Floats:
        return self.sample - self.sample.mean(axis=0)

    @cached_property
    def base_map(self) -> FeatureMap:
        """The features without components.

        A vector weighs as much as √width quantities: more than one, but too little to drown them.
        """
        n_columns = self.sample.shape[1]
        # A baseline's indicator is 1 minus the other levels, and the intercept absorbs the 1.
        baselines = np.zeros((n_columns, len(self.categories)))
        for category, columns in enumerate(self.categories):
            baselines[columns, category] = -1
        scales = np.ones(n_columns)
        for columns in self.vectors:
            relative = self.original_scales[columns] / self.original_scales[columns].max()
            scales[columns] = relative * len(columns) ** 0.25 / np.linalg.norm(relative)
        return FeatureMap(scales, baselines)

    @cached_property
    def _components(self) -> list[Components]:
        """The principal components of each vector."""
        scales = self.base_map.scales
        return [
            principal_components(self.centred_sample[:, columns] * scales[columns], _MAX_COMPONENTS)
            for columns in self.vectors
        ]

    @cached_property
    def feature_map(self) -> FeatureMap:
        """All the features: those of `base_map`, and then each vector's components."""
        scales = self.base_map.scales
        blocks = [self.base_map.extra]
        for columns, components in zip(self.vectors, self._components, strict=True):
            block = np.zeros((len(scales), len(components.variances)))
            block[columns] = components.directions * scales[columns, None]
            blocks.append(block)
        return FeatureMap(scales, np.hstack(blocks))

    @cached_property
    def vector_of_feature(self) -> Positions:
        """For each feature, the index of its vector, or NO_VECTOR."""
        indices = np.full(self.sample.shape[1] + len(self.categories), NO_VECTOR)
        for vector, columns in enumerate(self.vectors):
            indices[columns] = vector
            n_components = len(self._components[vector].variances)
            indices = np.append(indices, np.full(n_components, vector))
        return indices

    @cached_property
    def feature_variances(self) -> Floats:
        """Each feature's variance in the pool. A quantity's is 1, whatever the sample shows."""
        in_sample = self.base_map(self.centred_sample).var(axis=0)
        of_columns = np.square(self.base_map.scales)
        for columns in self.categories:
            of_columns[columns] = in_sample[columns]
        of_baselines = in_sample[len(of_columns) :]
        of_components = [components.variances for components in self._components]
        return np.concatenate([of_columns, of_baselines, *of_components])

    def spectral_prior(self, power: float) -> Floats:
        """Return prior variances for the coefficients that raise each vector's spectrum to a power.

        A component of variance v gets the prior variance v^(power − 1). The entries carry the
        smallest of those, which so applies in every direction, and the components carry the rest.
        """
        prior = np.ones(len(self.vector_of_feature))
        for vector, components in enumerate(self._components):
            features = self.vector_of_feature == vector
            width = len(self.vectors[vector])
            by_component = components.variances ** (power - 1)
            smallest = by_component[-1] if by_component.size else 1.0
            unscaled = np.append(np.full(width, smallest), by_component - smallest)
            total = unscaled @ self.feature_variances[features]
            prior[features] = unscaled * np.sqrt(width) / total
        return prior

    def _distances(self, rows: Floats, labelled: Floats) -> tuple[Floats, Mask]:
        """Return squared distances less each row's squared length, and which are the least."""
        points = self.base_map(labelled)
        distances = self.base_map(rows) @ (-2 * points.T)
        distances += squared_norms(points)
        # Ties are shared, or rounding would settle them.
        return distances, distances <= distances.min(axis=1, keepdims=True) + 1e-9 * points.shape[1]

    def n_represented(self, labelled: Floats) -> Floats:
        """Count the rows of the sample to which each labelled row is the nearest."""
        _, is_nearest = self._distances(self.sample, labelled)
        return (1 / is_nearest.sum(axis=1)) @ is_nearest

    def nearest(self, rows: Floats, labelled: Floats) -> Nearest:
        distances, is_nearest = self._distances(rows, labelled)
        distances += squared_norms(self.base_map(rows))[:, None]
        step = len(labelled) // _ROWS_FOR_MEDIAN + 1
        typical = np.median(distances[:, ::step], axis=1).clip(1e-9)
        shares = is_nearest / is_nearest.sum(axis=1, keepdims=True)
        return Nearest(shares, (distances.min(axis=1) / typical).clip(0, 1))

    @cached_property
    def ranks(self) -> Curves:
        """The curves that give each quantity's rank in the pool."""
        not_quantities = np.concatenate([NO_ROWS, *self.categories, *self.vectors])
        columns = np.setdiff1d(np.arange(self.sample.shape[1]), not_quantities)
        quantiles = np.quantile(self.sample[:, columns], _QUANTILES, axis=0, method="nearest")
        return rank_curves(columns, quantiles.T)

    @cached_property
    def with_ranks(self) -> "Geometry":
        """The same geometry, with those ranks as further columns."""
        return replace(self, sample=NUMPY_MATH.with_curves(self.sample, self.ranks))

    def scales_for(self, prior: Floats) -> Floats:
        """Return factors on the features that express a prior, and make their total variance 1."""
        total = prior @ self.feature_variances
        return np.sqrt(prior / (total or 1.0))


@dataclass(frozen=True)
class PoolSample:
    """What a fit needs to know of the pool, most of which has no labels."""

    n_rows: int
    precision: Floats  # the relative rounding in each column
    declared: Geometry  # with the kinds of column that the table itself gives
    number_columns: Positions  # the columns of plain numbers, which may really be one vector

    @property
    def sample(self) -> Floats:
        return self.declared.sample

    @cached_property
    def as_vector(self) -> Geometry | None:
        """The geometry in which the plain numbers are one vector, or None if they cannot be."""
        if len(self.number_columns) < MIN_VECTOR_WIDTH:
            return None
        declared = self.declared
        scales = declared.original_scales[self.number_columns]
        lower_quartile, upper_quartile = np.quantile(scales, [0.25, 0.75])
        if upper_quartile / _MAX_SCALE_RATIO > lower_quartile:
            return None
        entries = self.number_columns[scales / _OUTLYING_SCALE_RATIO <= upper_quartile]
        vectors = (*declared.vectors, entries)
        return Geometry(declared.sample, declared.categories, vectors, declared.original_scales)

    @cached_property
    def likeliest(self) -> Geometry:
        """The best guess with no labels: a vector, unless a few entries hold most variance."""
        if not self.as_vector:
            return self.declared
        entries = self.as_vector.vectors[-1]
        variances = np.square(self.as_vector.base_map.scales[entries])
        effective_width = variances.sum() ** 2 / (variances @ variances)
        is_even = effective_width > _MIN_EVENNESS * len(entries)
        return self.as_vector if is_even else self.declared

    @property
    def log_odds_of_vector(self) -> float:
        """The prior log odds of `as_vector`, which fall as the columns' scales differ more."""
        if self.likeliest is self.as_vector:
            return float(np.log(_PRIOR_ODDS))
        scales = self.declared.original_scales[self.number_columns]
        log_lower, log_upper = np.log(np.quantile(scales, [0.25, 0.75]))
        return float(-np.log(_PRIOR_ODDS) - 2 * (log_upper - log_lower))
