"""Checks on a fit: held-out predictions, mistyped labels, and what more labels would buy."""

from collections.abc import Callable, Sequence

import numpy as np

from gpuvol.regression.evidence import Posterior
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import Floats, Mask

Refit = Callable[[Mask], Fit]  # the same fit on some of the labels

_CHEAP_WORK = 1e9
_MOST_MISTYPED = 3
_FEWEST_WITNESSES = 5
_SPREADS_AWAY, _TIMES_THE_REST = 10, 5


def held_out(rows: Floats, refit: Refit) -> Floats:
    """Each labelled row's prediction from a fit that did not see its label."""
    n_folds = min(len(rows), 10 if rows.size * min(rows.shape) < _CHEAP_WORK else 4)
    folds, predictions = np.arange(len(rows)) % n_folds, np.full(len(rows), np.nan)
    for fold in range(n_folds * (n_folds > 1)):
        predictions[folds == fold] = refit(folds != fold).predict(rows[folds == fold])
    return predictions


def mistyped(rows: Floats, labels: Floats, guesses: Floats, refit: Refit) -> dict[int, float]:
    """The few labels that are far from what the others predict, and those predictions."""
    worst_first = np.argsort(-np.abs(labels - guesses))
    for count in range(1, min(_MOST_MISTYPED, len(rows) - _FEWEST_WITNESSES) + 1):
        odd = np.isin(np.arange(len(rows)), worst_first[:count])
        if not np.ptp(labels[~odd]):
            break  # a rare event among zeros is no slip
        fit = refit(~odd)
        expected = fit.predict(rows)
        misses = np.abs(labels - expected)
        usual = max(_TIMES_THE_REST * misses[~odd].max(), labels[~odd].std())
        if np.all(misses[odd] > np.maximum(_SPREADS_AWAY * fit.std(rows[odd]), usual)):
            return {int(line): float(expected[line]) for line in np.flatnonzero(odd)}
    return {}


def error_ratios(
    posterior: Posterior, typical: Floats, n_labels: int, sizes: Sequence[int]
) -> list[float]:
    """The expected RMSE with each number of labels, over that with `n_labels`."""
    if not posterior.lam:
        return [1.0] * len(sizes)
    centred = (typical - typical.mean(axis=0)) * posterior.uncertainty.scales
    spectrum = np.linalg.svd(centred, compute_uv=False) ** 2 / len(typical)

    def squared_error(size: int) -> float:
        return float(posterior.noises @ (1 + 1 / size + _excess(spectrum, posterior.lams, size)))

    return [float(np.sqrt(squared_error(size) / squared_error(n_labels))) for size in sizes]


def _excess(spectrum: Floats, lams: Floats, size: int) -> Floats:
    """Ridge's learning curve in units of σ²: the e with e = Σ μ / (λ + μ · size / (1 + e))."""
    low, high = np.full(len(lams), -80.0), np.full(len(lams), 80.0)
    for _ in range(40):  # bisection on log e
        middle = (low + high) / 2
        useful = size / (1 + np.exp(middle))
        implied = (spectrum / (lams[:, None] + spectrum * useful[:, None])).sum(axis=1)
        low, high = np.where(implied > np.exp(middle), (middle, high), (low, middle))
    return np.exp(high)
