"""What a budget of labels buys under each way of choosing rows, when all labels are known."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import gpuvol
from gpuvol.models.features import Features
from gpuvol.models.fitting import TrainingSet
from gpuvol.models.gaussian_process import MAX_NONLINEAR_LABELS
from gpuvol.models.model import ModelOptions
from gpuvol.models.predictions import predict_pool
from gpuvol.runtime.arrays import Floats, spans
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.threads import managed_threads
from gpuvol.selection.choose import choose

SAMPLERS = ("volume", "leveraged volume", "leverage", "uniform")
# These choose and fit as `select` and `fit` do: with no flags, with --refine and with --nonlinear.
DEFAULT_FITS = ("default fit", "refined", "nonlinear")


def draw(
    name: str, X: Floats, size: int, n_draws: int, lam: Any, rng: np.random.Generator, backend: str
) -> tuple[Any, Any]:
    """Return the rows and weights, each (n_draws, size), that one of SAMPLERS draws.

    The weights are for a weighted fit. Only "volume" uses `lam`.
    """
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
    """Return the mean squared error on all rows for each vector of coefficients, in one pass."""
    columns = np.transpose(coefs)
    totals = np.zeros(len(coefs))
    for rows in spans(len(X), BLOCK_BYTES // (8 * len(coefs))):
        totals += np.square(X[rows] @ columns - y[rows, None]).sum(axis=0)
    return totals / len(X)


def least_error(X: Floats, y: Floats) -> float:
    """Return the mean squared error of least squares on all labels."""
    coef = gpuvol.fit_subset(X, np.arange(len(X)), y)
    return float(mean_squared_errors(X, y, [coef])[0])


def errors_of_draws(X: Floats, y: Floats, draws: Any, weights: Any, lam: Any) -> Floats:
    """Return the mean squared error on all rows of a weighted ridge fit on each draw."""
    coefs = [
        gpuvol.fit_subset(X, rows, y[rows], lam=lam, weights=row_weights)
        for rows, row_weights in zip(draws, weights, strict=True)
    ]
    return mean_squared_errors(X, y, coefs)


def errors_of_default_fits(
    name: str, features: Features, y: Floats, size: int, n_runs: int, rng: np.random.Generator
) -> Floats:
    """Return the mean squared error on all rows in each run of one of DEFAULT_FITS.

    The errors are NaN if `size` is too many labels for the nonlinear model.
    """
    options = ModelOptions(nonlinear=name == "nonlinear")
    errors = np.full(n_runs, np.nan)
    if options.nonlinear and size > MAX_NONLINEAR_LABELS:
        return errors
    with managed_threads():
        for run in range(n_runs):
            rows = choose(features, size, refine=name == "refined", rng=rng).rows
            model = TrainingSet.of(features, rows, y[rows], options).fit().model
            predictions = predict_pool(features.pool, model)
            errors[run] = np.square(predictions - y).mean()
    return errors
