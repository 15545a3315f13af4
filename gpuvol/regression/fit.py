"""One target's linear model, with an estimate of its error on the pool."""

from dataclasses import dataclass, replace

import numpy as np

from gpuvol.host.linalg import squared_norms
from gpuvol.regression.evidence import Posterior, Uncertainty, averaged_ridge
from gpuvol.regression.least_squares import solve
from gpuvol.runtime.arrays import Floats, Positions

_LEAST_RELEVANCE = 0.1  # of the mean squared slope
_FIRST_FIT_SHARE = 0.3


@dataclass(frozen=True)
class PoolSummary:
    """What a fit needs to know of the rows that have no label."""

    n_rows: int
    typical: Floats  # rows from all along the pool, without the intercept's column
    precision: Floats


@dataclass(frozen=True)
class Fit:
    coef: Floats  # the intercept first
    lam: float
    rmse: float  # NaN, as is r2, if one label is all there is
    r2: float
    unit: float  # the rest is in this unit, so that no label's square overflows
    centre: Floats
    uncertainty: Uncertainty
    bias: Floats  # `coef` less what the labels suggest, which is zero unless λ was given

    def variance(self, rows: Floats) -> Floats:
        bias = self.bias[0] + rows @ self.bias[1:]
        return self.uncertainty.at(rows - self.centre) + np.square(bias)

    def std(self, rows: Floats) -> Floats:
        spread = self.unit * np.sqrt(self.variance(rows))
        return np.full(len(rows), np.nan) if np.isnan(self.rmse) else spread

    def predict(self, rows: Floats) -> Floats:
        return self.coef[0] + rows @ self.coef[1:]


def fit_labels(
    rows: Floats, labels: Floats, pool: PoolSummary, penalties: Floats | None = None
) -> tuple[Fit, Posterior]:
    """With `penalties`, plain ridge. Otherwise λ comes from the labels."""
    default, posterior = _default_fit(rows, labels, pool)
    fit = default
    if penalties is not None:
        ones = np.column_stack([np.ones(len(rows)), rows])
        coef = solve(ones, labels[:, None], penalties, np.append(0.0, pool.precision))[:, 0]
        bias = (coef - default.coef) / default.unit
        fit = replace(default, coef=coef, lam=float(penalties[-1]), bias=bias)
    return _with_errors(fit, default, rows, labels, pool), posterior


def _default_fit(rows: Floats, labels: Floats, pool: PoolSummary) -> tuple[Fit, Posterior]:
    distinct = _without_twins(rows, labels)
    rows, labels = rows[distinct], labels[distinct]
    weights, unit = _weights(rows, pool.typical), float(np.ptp(labels)) or 1.0
    targets = (labels - labels[0]) / unit
    centre, level = weights @ rows / len(rows), weights @ targets / len(rows)
    centred = np.sqrt(weights)[:, None] * (rows - centre), np.sqrt(weights) * (targets - level)

    first = posterior = averaged_ridge(*centred, np.ones(rows.shape[1]), pool.precision)
    slopes, uncertainty = first.slopes, first.uncertainty
    if first.lam and slopes.any():
        # Features that seem to matter are penalized less in a second fit. That uses the labels
        # twice and is too sure of itself, where the first is too timid, so the two are blended.
        relevance = slopes**2 + _LEAST_RELEVANCE * np.mean(slopes**2)
        posterior = averaged_ridge(*centred, np.sqrt(relevance / relevance.mean()), pool.precision)
        slopes = _FIRST_FIT_SHARE * slopes + (1 - _FIRST_FIT_SHARE) * posterior.slopes
        timid, sure = (p.uncertainty.at(pool.typical - centre).mean() for p in (first, posterior))
        uncertainty = posterior.uncertainty.times(float(np.sqrt(timid / sure)))
    coef = np.append(labels[0] + unit * (level - centre @ slopes), unit * slopes)
    fit = Fit(coef, posterior.lam, np.nan, np.nan, unit, centre, uncertainty, np.zeros(len(coef)))
    return fit, posterior


def _without_twins(rows: Floats, labels: Floats) -> Positions | slice:
    """Among few labels, a row that recurs with its label would pass for proof of no noise."""
    if len(rows) > rows.shape[1] + 1:
        return slice(None)
    firsts = {(row.tobytes(), labels[line]): line for line, row in enumerate(rows)}
    return np.array(sorted(firsts.values()))


def _weights(rows: Floats, typical: Floats) -> Floats:
    """Volume sampling favours outlying rows. These give more say to those that stand for many."""
    if len(rows) >= len(typical):
        return np.ones(len(rows))
    nearest = (squared_norms(rows) - 2 * typical @ rows.T).argmin(axis=1)
    weights = np.sqrt(np.maximum(np.bincount(nearest, minlength=len(rows)), 1))
    return weights / weights.mean()


def _with_errors(fit: Fit, default: Fit, rows: Floats, labels: Floats, pool: PoolSummary) -> Fit:
    """Labelled rows count with their residuals, and the others with their expected errors."""
    if len(labels) < 2:
        return fit
    shares = np.array([len(labels), pool.n_rows - len(labels)]) / pool.n_rows
    residuals = (labels - fit.predict(rows)) / fit.unit
    error = shares @ [np.square(residuals).mean(), fit.variance(pool.typical).mean()]
    expected = np.var(default.predict(pool.typical) / fit.unit)
    total = shares @ [np.var(labels / fit.unit), expected + default.variance(pool.typical).mean()]
    r2 = float(1 - error / total) if np.ptp(labels) else 0.0
    return replace(fit, rmse=fit.unit * float(np.sqrt(error)), r2=r2)
