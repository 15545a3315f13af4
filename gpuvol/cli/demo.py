"""`gpuvol demo`: what a few well-chosen labels buy, on generated data."""

from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np

from gpuvol import evaluation
from gpuvol.generated import generated_labels, generated_pool
from gpuvol.runtime import memory

_N_DRAWS = 25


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
    print(f"{'all labels':<18} {n:>9,} {seconds_for_all:>8.3f} {1:>7.2f}")
    print("\nseconds: one draw from the raw matrix, or the whole fit for all labels.")
    print(f"loss: squared error on all rows over the best possible, median of {_N_DRAWS} draws.")
