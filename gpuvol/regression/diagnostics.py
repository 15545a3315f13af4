"""Checks on a fit: held-out predictions, mistyped labels, and what more labels would buy."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpuvol.regression.curved import centred
from gpuvol.regression.evidence import LAMS
from gpuvol.regression.fit import Fit, Fitted
from gpuvol.runtime.arrays import Floats, Mask, Positions

Refit = Callable[[Mask], Fit]  # the same fit on some of the labels

_CHEAP_WORK = 1e9
_MOST_MISTYPED = 3
_FEWEST_WITNESSES = 5
_SPREADS_AWAY, _TIMES_THE_REST = 10, 5


def folds_of(rows: Floats) -> Positions:
    is_cheap = len(rows) <= 500 and rows.size * min(rows.shape) < _CHEAP_WORK
    return np.arange(len(rows)) % (10 if is_cheap else 4)


def held_out(rows: Floats, refit: Refit) -> Floats:
    """Each labelled row's prediction from a fit that did not see its label."""
    folds, predictions = folds_of(rows), np.full(len(rows), np.nan)
    for fold in np.unique(folds) if len(rows) > 1 else ():
        predictions[folds == fold] = refit(folds != fold).predict(rows[folds == fold])
    return predictions


def has_seen_levels(rows: Floats, categories: Sequence[Positions]) -> Mask:
    """The rows whose every level is in another fold too. Holding out says nothing of the rest."""
    folds, seen = folds_of(rows), np.ones(len(rows), dtype=bool)
    for columns in categories:
        levels = (rows[:, columns] @ np.arange(1, len(columns) + 1)).astype(np.int64)
        pairs = levels * len(rows) + folds
        seen &= np.bincount(levels)[levels] > np.bincount(pairs)[pairs]
    return seen


def gain(labels: Floats, ours: Floats, theirs: Floats) -> tuple[float, float]:
    """The share of their squared error that ours is without, and its standard error."""
    # Volume sampling picks rows that hold a direction alone. Held out, those are guessed wildly,
    # which says nothing of the fit that has seen them.
    guesses = np.clip([ours, theirs], labels.min(), labels.max())
    errors = np.square((guesses - labels) / (np.ptp(labels) or 1.0))
    gains = (errors[1] - errors[0]) / (errors[1].mean() or 1.0)
    return float(gains.mean()), float(gains.std() / np.sqrt(len(gains)))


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
    found: Fitted, typical: Floats, n_labels: int, sizes: Sequence[int]
) -> list[float]:
    """The expected RMSE with each number of labels, over that with `n_labels`."""
    if not found.fit.lam or not sizes:
        return [1.0] * len(sizes)
    if curve := found.fit.curve:
        rows = typical[:: len(typical) // 1000 + 1]
        kernel = centred(replace(curve, anchors=rows).mixture(rows)[0])
    else:
        rows = found.lift(typical - typical.mean(axis=0))
        kernel = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    spectrum = np.maximum(np.linalg.eigvalsh(kernel), 0) / len(rows)

    def squared_error(size: int) -> float:
        return float(found.evidence.noises @ (1 + 1 / size + _excess(spectrum, LAMS, size)))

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
