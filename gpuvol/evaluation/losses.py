"""What a budget of labels buys under each way of choosing rows, when all labels are known."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import gpuvol
from gpuvol.labelling.choice import choose
from gpuvol.labelling.features import Features
from gpuvol.labelling.model import Labelled, Wanted
from gpuvol.labelling.predictions import predictions
from gpuvol.regression.curved import MOST_LABELS
from gpuvol.runtime.arrays import Floats, spans
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.threads import own_threads

SAMPLERS = ("volume", "leveraged volume", "leverage", "uniform")
DEFAULT_FITS = ("default fit", "refined", "nonlinear")


def draw(
    name: str, X: Floats, size: int, n_draws: int, lam: Any, rng: np.random.Generator, backend: str
) -> tuple[Any, Any]:
    """Rows and weights, one draw to a line."""
    options: dict[str, Any] = {"n_draws": n_draws, "rng": rng, "backend": backend}
    if name == "leverage":
        return gpuvol.leverage_sample(X, size, **options)
    if name == "leveraged volume":
        return gpuvol.leveraged_volume_sample(X, size, **options)
    if name == "volume":
        rows = gpuvol.volume_sample(X, size, lam=lam, **options)
    else:
        rows = np.array([rng.choice(len(X), size, replace=False) for _ in range(n_draws)])
    return rows, np.ones(rows.shape)


def mean_squared_errors(X: Floats, y: Floats, coefs: Sequence[Floats]) -> Floats:
    columns, total = np.transpose(coefs), np.zeros(len(coefs))
    for rows in spans(len(X), BLOCK_BYTES // (8 * len(coefs))):
        total += np.square(X[rows] @ columns - y[rows, None]).sum(axis=0)
    return total / len(X)


def least_error(X: Floats, y: Floats) -> float:
    """That of least squares on all labels."""
    return float(mean_squared_errors(X, y, [gpuvol.fit_subset(X, np.arange(len(X)), y)])[0])


def errors_of_draws(X: Floats, y: Floats, rows: Any, weights: Any, lam: Any) -> Floats:
    """On all rows, for the fit on each draw."""
    draws = zip(rows, weights, strict=True)
    coefs = [gpuvol.fit_subset(X, own, y[own], lam=lam, weights=w) for own, w in draws]
    return mean_squared_errors(X, y, coefs)


def errors_of_default_fits(
    name: str, features: Features, y: Floats, size: int, n_runs: int, rng: np.random.Generator
) -> Floats:
    """On all rows, when rows and λ are left to gpuvol."""
    errors, wanted = np.empty(n_runs), Wanted(nonlinear=name == "nonlinear")
    if wanted.nonlinear and size > MOST_LABELS:
        return np.full(n_runs, np.nan)
    with own_threads():
        for run in range(n_runs):
            rows = choose(features, size, refine=name == "refined", rng=rng).rows
            fit = Labelled(features, rows, wanted).fit(y[rows]).fit
            errors[run] = np.square(predictions(features.pool, [fit])[:, 0] - y).mean()
    return errors
