"""One target's model, with an estimate of its error on the pool."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuvol.host.linalg import squared_norms
from gpuvol.regression.curved import Curve, fit_curve
from gpuvol.regression.evidence import Evidence
from gpuvol.regression.geometry import Geometry, Lift, PoolSummary
from gpuvol.regression.least_squares import solve
from gpuvol.regression.linear import Linear, Uncertainty
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.threads import parallel_map

_N_FOLDS, _DEGREES = 5, 3
_TRUST = 0.25  # in the held-out errors, which come from fits that share most of their labels
_FEWEST_POSITIVE = 8  # labels, to suggest that the target cannot be negative
_LARGEST_LOG = 300.0


class Recipe(NamedTuple):
    """Which model is wanted."""

    penalties: Floats | None = None  # with these, plain ridge
    nonlinear: bool = False
    log: bool = False
    vector_share: float | None = None  # see `_vector_share`; None leaves it to the labels


@dataclass(frozen=True)
class Fit:
    coef: Floats  # the intercept first. With a curve, those of the linear fit, for reading only
    lam: float
    rmse: float  # NaN, as is r2, if the labels are all equal
    r2: float
    unit: float  # the next four are in this unit, so that no label's square overflows
    centre: Floats
    uncertainty: Uncertainty
    bias: Floats  # `coef` less what the labels suggest, which is zero unless λ was given
    curve: Curve | None = None
    log: bool = False  # whether all but `rmse` and `r2` is of the labels' logarithms
    positive: bool = False  # whether the labels suggest that the target is

    @classmethod
    def of_coef(cls, coef: Floats) -> "Fit":
        """With nothing known of its errors."""
        nothing = 0 * coef[1:]
        unknown = Uncertainty(np.nan, nothing, np.empty((0, len(nothing))), np.empty(0))
        return cls(coef, np.nan, np.nan, np.nan, 1.0, nothing, unknown, 0 * coef)

    def level(self, rows: Floats) -> Floats:
        """The prediction, or with `log` that of the logarithm."""
        if self.curve:
            return self.unit * self.curve.predict(rows)
        return self.coef[0] + rows @ self.coef[1:]

    def variance(self, rows: Floats) -> Floats:
        """About the level."""
        if self.curve:
            return self.curve.variance(rows)
        bias = self.bias[0] + rows @ self.bias[1:]
        return self.uncertainty.at(rows - self.centre) + np.square(bias)

    def from_level(self, level: Floats) -> Floats:
        """The mean of a log-normal label lies above its median."""
        noise = self.curve.noises.sum() if self.curve else self.uncertainty.noise
        return _exp(level + self.unit**2 * noise / 2) if self.log else level

    def predict(self, rows: Floats) -> Floats:
        return self.from_level(self.level(rows))

    def _spread(self, rows: Floats) -> Floats:
        return (np.nan if np.isnan(self.rmse) else self.unit) * np.sqrt(self.variance(rows))

    def std(self, rows: Floats) -> Floats:
        """Of a label about its prediction. With `log`, to first order."""
        return self._spread(rows) * (self.predict(rows) if self.log else 1)

    def interval(self, rows: Floats, n_spreads: float) -> Floats:
        ends = self.level(rows) + np.outer([-n_spreads, n_spreads], self._spread(rows))
        return _exp(ends) if self.log else ends


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, _LARGEST_LOG))


class Fitted(NamedTuple):
    """A fit, and what the checks on it need."""

    fit: Fit
    evidence: Evidence
    lift: Lift  # of the linear fit
    vector_share: float


def fit_labels(rows: Floats, labels: Floats, pool: PoolSummary, recipe: Recipe) -> Fitted:
    targets = np.log(labels) if recipe.log else labels
    found = _default_fit(rows, targets, pool, recipe)
    is_positive = len(labels) >= _FEWEST_POSITIVE and bool((labels > 0).all())
    fit = default = replace(found.fit, log=recipe.log, positive=is_positive)
    if recipe.penalties is not None:
        ones, precision = np.column_stack([np.ones(len(rows)), rows]), np.append(0, pool.precision)
        coef = solve(ones, targets[:, None], recipe.penalties, precision)[:, 0]
        bias = (coef - default.coef) / default.unit
        fit = replace(default, coef=coef, lam=float(recipe.penalties[-1]), bias=bias)
    return found._replace(fit=_with_errors(fit, default, rows, labels, pool))


def _default_fit(rows: Floats, labels: Floats, pool: PoolSummary, recipe: Recipe) -> Fitted:
    distinct = _without_twins(rows, labels, pool.typical)
    rows, unit = rows[distinct], float(np.ptp(labels)) or 1.0
    targets = (labels[distinct] - labels[0]) / unit
    fits = [
        Linear(geometry, rows, targets, _weights(rows, geometry), pool.precision)
        for geometry in filter(None, (pool.declared, pool.as_vector))
    ]
    share = _vector_share(fits, pool) if recipe.vector_share is None else recipe.vector_share
    shared = [
        (weight, own) for weight, own in zip((1 - share, share), fits, strict=False) if weight
    ]
    main = fits[share > 0.5]
    slopes = sum(weight * own.slopes for weight, own in shared)
    origin = np.zeros((1, rows.shape[1]))
    intercept = sum(weight * own.predict(origin)[0] for weight, own in shared)
    coef = np.append(labels[0] + unit * intercept, unit * slopes)

    ridge, uncertainty, curve = main.best.ridge, main.uncertainty(), None
    evidence, n_spare = ridge.evidence, len(rows) - 1 - len(ridge.directions)
    if ridge.is_exact and len(np.unique(targets)) <= len(ridge.directions) + 1:
        # Equal labels alone can explain this fit. By the rule of succession, the next may differ.
        uncertainty = uncertainty._replace(noise=float(targets.var()) / (n_spare + 2))
    if recipe.nonlinear and targets.any() and not ridge.is_exact:
        curve, evidence = fit_curve(main)
        curve = replace(curve, level=curve.level + labels[0] / unit)
    lam = 0.0 if ridge.is_exact or not targets.any() else evidence.lam * max(rows.shape[1], 1)
    fit = Fit(coef, lam, np.nan, np.nan, unit, main.centre, uncertainty, 0 * coef, curve)
    return Fitted(fit, evidence, main.best.lift, share)


def _without_twins(rows: Floats, labels: Floats, typical: Floats) -> Positions | slice:
    """A row that always recurs with the same label would pass for proof of no noise."""
    mixing = np.random.default_rng(0).normal(size=rows.shape[1])
    keys, others = ((own * mixing).sum(axis=1) for own in (rows, typical))
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) == len(rows) or (labels != labels[firsts][which]).any():
        return slice(None)
    # Where the pool has hardly any other rows, there is nothing to generalize to.
    return slice(None) if np.isin(others, keys).mean() > 0.95 else np.sort(firsts)


def _weights(rows: Floats, geometry: Geometry) -> Floats:
    """Volume sampling favours outlying rows. These give more say to those that stand for many."""
    if geometry.vectors or len(rows) >= len(geometry.typical):
        return np.ones(len(rows))
    rows, typical = geometry.plain(rows), geometry.plain(geometry.typical)
    gaps = squared_norms(rows) - 2 * typical @ rows.T
    # Ties are shared, or rounding would settle them.
    nearest = gaps <= gaps.min(axis=1, keepdims=True) + 1e-9 * rows.shape[1]
    weights = np.sqrt(np.maximum((1 / nearest.sum(axis=1)) @ nearest, 1))
    return weights / weights.mean()


def _vector_share(fits: list[Linear], pool: PoolSummary) -> float:
    """The chance that many plain numbers are one vector, by the two fits' held-out errors."""
    rows, labels = fits[0].rows, fits[0].labels
    if len(fits) == 1 or len(rows) < 2 * _N_FOLDS or not labels.any():
        return float(pool.likeliest is pool.as_vector)

    def misses(job: tuple[Linear, int]) -> Floats:
        seen = np.arange(len(rows)) % _N_FOLDS != job[1]
        weights = job[0].weights[seen] / job[0].weights[seen].mean()
        own = replace(job[0], rows=rows[seen], labels=labels[seen], weights=weights)
        return np.square(own.predict(rows[~seen]) - labels[~seen])

    for own in fits:
        _ = own.geometry.variances  # once, before the threads ask
    jobs = [(own, fold) for own in fits for fold in range(_N_FOLDS)]
    work = 30 * len(jobs) * rows.size * min(rows.shape)  # a few eigendecompositions each
    errors = np.concatenate(list(parallel_map(misses, jobs, work=work))).reshape(2, -1)
    # Held out, an outlying row is guessed wildly. Student's t law keeps a few from deciding.
    usual = _DEGREES * np.median(errors) + 1e-20
    apart, together = (_DEGREES + 1) / 2 * np.log1p(errors / usual).sum(axis=1)
    return round(
        0.5 + 0.5 * float(np.tanh((_TRUST * (apart - together) + pool.log_odds_of_vector) / 2)), 2
    )


def _with_errors(fit: Fit, default: Fit, rows: Floats, labels: Floats, pool: PoolSummary) -> Fit:
    """Labelled rows count with their residuals, and the others with their expected errors."""
    if not (unit := float(np.ptp(labels))):
        return replace(fit, rmse=0.0, r2=0.0) if 1 < len(labels) == pool.n_rows else fit
    shares = np.array([len(labels), pool.n_rows - len(labels)]) / pool.n_rows
    expected, spreads = default.predict(pool.typical) / unit, default.variance(pool.typical)
    errors = spreads if fit is default else fit.variance(pool.typical)
    if fit.log:
        gains = np.expm1(np.minimum(fit.unit**2 * np.array([spreads, errors]), _LARGEST_LOG))
        # A row far outside the labelled ones would decide the whole estimate.
        expected = np.minimum(expected, 2 * labels.max() / unit)
        spreads, errors = np.minimum(gains, 2 * np.median(gains, axis=1)[:, None]) * expected**2
    error = shares @ [np.square((labels - fit.predict(rows)) / unit).mean(), errors.mean()]
    total = shares @ [np.var(labels / unit), expected.var() + spreads.mean()]
    return replace(fit, rmse=unit * float(np.sqrt(error)), r2=float(1 - error / total))
