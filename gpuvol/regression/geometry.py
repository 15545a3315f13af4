"""Each kind of column on its own terms, as the default fit and the choice of rows see it.

A quantity is standardized. A category has a feature for every level, the baseline too, so that
names cannot matter. A vector keeps one scale for all its entries, and its principal components are
features as well, which lets a fit favour the directions in which the pool varies most.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuvol.host.algebra import HOST
from gpuvol.runtime.arrays import Floats, Positions

FEWEST_IN_A_VECTOR = 32  # plain numbers, for them to be tried as one

_MOST_COMPONENTS = 128
_MOST_UNEVEN = 15  # the upper quartile of a vector's scales over the lower
_ODDS = 10  # on `PoolSummary.likeliest`
_RESOLVED = 1e-10  # of the largest variance


class Lift(NamedTuple):
    """A linear map from rows of the design matrix to features: their columns, and some more."""

    scales: Floats
    extra: Floats

    def __call__(self, rows: Floats) -> Floats:
        return np.hstack([rows * self.scales, HOST.product(rows, self.extra)])

    def back(self, coef: Floats) -> Floats:
        """Coefficients of the features, along the last axis, as those of the columns."""
        own, more = np.split(coef, [len(self.scales)], axis=-1)
        return own * self.scales + more @ self.extra.T

    def times(self, weights: Floats) -> "Lift":
        own, more = np.split(weights, [len(self.scales)])
        return Lift(self.scales * own, self.extra * more)


def principal_components(centred: Floats, most: int) -> tuple[Floats, Floats]:
    """Variances from the largest down, and their directions as columns."""
    tall = centred.shape[0] > centred.shape[1]
    side = centred if tall else centred.T
    squares, vectors = np.linalg.eigh(HOST.product(side.T, side))
    count = min(most, np.count_nonzero(squares > _RESOLVED * squares.max(initial=0.0)))
    squares, vectors = squares[::-1][:count], vectors[:, ::-1][:, :count]
    return squares / len(centred), vectors if tall else side @ vectors / np.sqrt(squares)


@dataclass(frozen=True)
class Geometry:
    typical: Floats  # rows from all along the pool
    categories: tuple[Positions, ...] = ()  # the columns of each
    vectors: tuple[Positions, ...] = ()
    spreads: Floats | None = None  # that each column had before it was standardized

    @cached_property
    def centred(self) -> Floats:
        return self.typical - self.typical.mean(axis=0)

    @cached_property
    def plain(self) -> Lift:
        """Before any label. A vector then weighs as much as √width quantities."""
        n_columns = self.typical.shape[1]
        scales, baselines = np.ones(n_columns), np.zeros((n_columns, len(self.categories)))
        for place, levels in enumerate(self.categories):
            baselines[levels, place] = -1
        for entries in self.vectors:
            assert self.spreads is not None
            own = self.spreads[entries] / self.spreads[entries].max()
            scales[entries] = own * len(own) ** 0.25 / np.linalg.norm(own)
        return Lift(scales, baselines)

    @cached_property
    def _components(self) -> list[tuple[Floats, Floats]]:
        scaled = (self.centred[:, own] * self.plain.scales[own] for own in self.vectors)
        return [principal_components(rows, _MOST_COMPONENTS) for rows in scaled]

    @cached_property
    def lift(self) -> Lift:
        """`plain`, and then each vector's components."""
        scales, extra = self.plain.scales, [self.plain.extra]
        for entries, (_, directions) in zip(self.vectors, self._components, strict=True):
            extra.append(np.zeros((len(scales), directions.shape[1])))
            extra[-1][entries] = directions * scales[entries, None]
        return Lift(scales, np.hstack(extra))

    @cached_property
    def owners(self) -> Positions:
        """For each feature, the place of its vector, or -1."""
        owners = np.full(sum(self.plain.extra.shape), -1)
        for place, (entries, found) in enumerate(zip(self.vectors, self._components, strict=True)):
            owners[entries] = place
            owners = np.append(owners, np.full(len(found[0]), place))
        return owners

    @cached_property
    def variances(self) -> Floats:
        """Of the features. A quantity's is 1, whether or not the typical rows show that."""
        own, more = np.square(self.plain.scales), self.plain(self.centred).var(axis=0)
        for levels in self.categories:
            own[levels] = more[levels]
        return np.concatenate([own, more[len(own) :], *(found for found, _ in self._components)])

    def tilt(self, power: float) -> Floats:
        """Factors on the features' variances that raise each vector's spectrum to this power."""
        factors = np.ones(len(self.owners))
        for place, (variances, _) in enumerate(self._components):
            own, gains = self.owners == place, variances ** (power - 1)
            floor, width = gains[-1] if gains.size else 1.0, len(self.vectors[place])
            tilted = np.append(np.full(width, floor), gains - floor)
            factors[own] = tilted * np.sqrt(width) / (tilted @ self.variances[own])
        return factors

    def weights(self, factors: Floats) -> Floats:
        """From factors on the variances, those on the features that make their total 1."""
        return np.sqrt(factors / (factors @ self.variances or 1.0))


@dataclass(frozen=True)
class PoolSummary:
    """What a fit needs to know of the rows that have no label. Rows here have no intercept."""

    n_rows: int
    precision: Floats
    declared: Geometry  # with the kinds of column that the table gives
    numbers: Positions  # its columns of plain numbers

    @property
    def typical(self) -> Floats:
        return self.declared.typical

    @cached_property
    def as_vector(self) -> Geometry | None:
        """Many plain numbers may be one vector. Any on a far larger scale are no part of it."""
        given = self.declared
        if len(self.numbers) < FEWEST_IN_A_VECTOR or given.spreads is None:
            return None
        spreads = given.spreads[self.numbers]
        low, high = np.quantile(spreads, [0.25, 0.75])
        if high / _MOST_UNEVEN > low:
            return None
        entries = self.numbers[spreads / 20 <= high]
        return Geometry(given.typical, given.categories, (*given.vectors, entries), given.spreads)

    @cached_property
    def likeliest(self) -> Geometry:
        """With no label to ask: a vector, unless a few entries would have most of its variance."""
        if not self.as_vector:
            return self.declared
        shares = np.square(self.as_vector.plain.scales[self.as_vector.vectors[-1]])
        is_even = 8 * shares.sum() ** 2 > len(shares) * (shares @ shares)
        return self.as_vector if is_even else self.declared

    @property
    def log_odds_of_vector(self) -> float:
        """Before any label. The more the scales differ, the less like a vector the columns are."""
        if self.likeliest is self.as_vector:
            return float(np.log(_ODDS))
        assert self.declared.spreads is not None
        low, high = np.log(np.quantile(self.declared.spreads[self.numbers], [0.25, 0.75]))
        return float(-np.log(_ODDS) - 2 * (high - low))
