"""`gpuvol demo`: what a few well-chosen labels buy, on generated data."""

from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np

import gpuvol
from gpuvol.evaluation import losses as evaluation
from gpuvol.evaluation.generated import generated_labels, generated_pool
from gpuvol.runtime import memory

_N_DRAWS, _N_MODELS = 25, 5


def run(arguments: Namespace) -> None:
    n, d, backend = arguments.rows, arguments.columns, arguments.backend
    size, rng = 2 * d, np.random.default_rng(arguments.seed)
    if n <= size:
        raise ValueError(f"the demo labels {size} rows; ask for more than that with --rows")
    memory.require(8 * n * (d + 8), "the generated pool", "lower --rows or --columns")
    print(f"Generated pool: {n:,} rows × {d} columns, heavy-tailed, with noisy linear labels.")
    X = generated_pool(n, d, arguments.seed)
    y = generated_labels(X, arguments.seed)
    print("The first run ever also compiles the kernels, which is not timed.\n", flush=True)

    start = perf_counter()
    best: Any = np.linalg.solve(X.T @ X, X.T @ y)
    seconds_for_all = perf_counter() - start
    least = evaluation.mean_squared_errors(X, y, [best])[0]

    print(f"{'':<18} {'labels':>9} {'seconds':>8} {'loss':>7}")
    for name in ("volume", "leverage", "uniform"):
        rows, weights = evaluation.draw(name, X, size, _N_DRAWS, 0.0, rng, backend)
        start = perf_counter()
        evaluation.draw(name, X, size, 1, 0.0, rng, backend)
        seconds = perf_counter() - start
        loss = np.median(evaluation.errors_of_draws(X, y, rows, weights, 0.0)) / least
        print(f"{name + ' sampling':<18} {size:>9,} {seconds:>8.3f} {loss:>7.2f}", flush=True)
    for name, refine in ("default fit", False), ("refined", True):
        model = gpuvol.VolumeRegressor(size, refine=refine, backend=backend, random_state=rng)
        seconds, loss = np.median([_time_and_error(model, X, y) for _ in range(_N_MODELS)], axis=0)
        print(f"{name:<18} {size:>9,} {seconds:>8.3f} {loss / least:>7.2f}", flush=True)
    print(f"{'all labels':<18} {n:>9,} {seconds_for_all:>8.3f} {1:>7.2f}")
    print("\nThe samplers are followed by least squares, and their seconds are those of one draw.")
    print("'default fit' is VolumeRegressor and 'refined' adds refine=True; both choose and fit.")
    print("loss: the median squared error on all rows, over the best possible.")


def _time_and_error(model: Any, X: Any, y: Any) -> tuple[float, float]:
    start = perf_counter()
    model.fit(X, y)
    return perf_counter() - start, np.square(X @ model.coef_ + model.intercept_ - y).mean()
