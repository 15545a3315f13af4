"""`gpuvol demo`: what a few well-chosen labels buy, on generated data."""

from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np

import gpuvol
from gpuvol.evaluation import losses
from gpuvol.evaluation.generated import generated_labels, generated_pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats

_DRAWS_PER_SAMPLER = 25
_FITS_PER_MODEL = 5
_KEY_TO_TABLE = """
loss: the median squared error on all rows, divided by that of the fit on all labels.
A sampling is followed by least squares, and its seconds are those of one draw. Leverage sampling,
the usual rival, can be level with volume sampling, but its fit is biased and it may repeat a row.
'default fit' is what gpuvol does unless told otherwise: a volume sample, and a fit that shrinks.
'refined' adds refine=True. The seconds of both include choosing and fitting."""


def run(arguments: Namespace) -> None:
    """Print the time and the loss of each sampler and of the estimator, at two labels a column."""
    n_rows, n_columns = arguments.rows, arguments.columns
    size = 2 * n_columns
    if n_rows <= size:
        raise ValueError(f"the demo labels {size} rows; ask for more than that with --rows")
    memory.require(8 * n_rows * (n_columns + 8), "the generated pool", "lower --rows or --columns")
    print(
        f"Generated pool: {n_rows:,} rows × {n_columns} columns, "
        "with some extreme rows and noisy linear labels."
    )
    X = generated_pool(n_rows, n_columns, arguments.seed)
    y = generated_labels(X, arguments.seed)
    print("The first run ever also compiles code, which is not timed.\n", flush=True)

    start = perf_counter()
    best_coef: Any = np.linalg.solve(X.T @ X, X.T @ y)
    seconds_with_all_labels = perf_counter() - start
    least_error = losses.mean_squared_errors(X, y, [best_coef])[0]

    rng = np.random.default_rng(arguments.seed)
    print(f"{'':<18} {'labels':>9} {'seconds':>8} {'loss':>7}")
    for sampler in ("volume", "leverage", "uniform"):
        seconds, error = _try_sampler(sampler, X, y, size, rng, arguments.backend)
        _print_row(f"{sampler} sampling", size, seconds, error / least_error)
    for name, refine in ("default fit", False), ("refined", True):
        model = gpuvol.VolumeRegressor(
            size, refine=refine, backend=arguments.backend, random_state=rng
        )
        runs = [_try_model(model, X, y) for _ in range(_FITS_PER_MODEL)]
        seconds, error = np.median(runs, axis=0)
        _print_row(name, size, seconds, error / least_error)
    _print_row("all labels", n_rows, seconds_with_all_labels, 1.0)
    print(_KEY_TO_TABLE)


def _try_sampler(
    sampler: str, X: Floats, y: Floats, size: int, rng: np.random.Generator, backend: str
) -> tuple[float, float]:
    """Return the seconds for one draw, and the median error of the fits on many."""
    rows, weights = losses.draw(sampler, X, size, _DRAWS_PER_SAMPLER, 0.0, rng, backend)
    start = perf_counter()
    losses.draw(sampler, X, size, 1, 0.0, rng, backend)
    seconds = perf_counter() - start
    return seconds, float(np.median(losses.errors_of_draws(X, y, rows, weights, 0.0)))


def _try_model(model: Any, X: Floats, y: Floats) -> tuple[float, float]:
    """Return the seconds that choosing and fitting take, and the error."""
    start = perf_counter()
    model.fit(X, y)
    seconds = perf_counter() - start
    return seconds, np.square(X @ model.coef_ + model.intercept_ - y).mean()


def _print_row(name: str, n_labels: int, seconds: float, loss: float) -> None:
    print(f"{name:<18} {n_labels:>9,} {seconds:>8.3f} {loss:>7.2f}", flush=True)
