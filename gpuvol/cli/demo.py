"""`gpuvol demo`: what a few well-chosen labels buy, on generated data."""

from argparse import Namespace
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

import gpuvol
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
    print("Loading the compiled kernels (the first run ever compiles them) ...\n", flush=True)
    gpuvol.volume_sample(X, size, backend=backend)

    def uniform(n_draws: int) -> np.ndarray:
        return np.array([rng.choice(n, size, replace=False) for _ in range(n_draws)])

    options = {"rng": rng, "backend": backend}
    samplers: dict[str, Callable[[int], tuple[Any, Any]]] = {
        "volume sampling": lambda k: (gpuvol.volume_sample(X, size, n_draws=k, **options), None),
        "leverage sampling": lambda k: gpuvol.leverage_sample(X, size, n_draws=k, **options),
        "uniform sampling": lambda k: (uniform(k), None),
    }
    start = perf_counter()
    best = np.linalg.solve(X.T @ X, X.T @ y)
    seconds_for_all = perf_counter() - start
    least = np.square(X @ best - y).sum()

    print(f"{'':<18} {'labels':>9} {'seconds':>8} {'loss':>7}")
    for name, sample in samplers.items():
        draws, weights = sample(_N_DRAWS)
        start = perf_counter()
        sample(1)
        seconds = perf_counter() - start
        fits = [
            gpuvol.fit_subset(X, rows, y[rows], weights=None if weights is None else weights[k])
            for k, rows in enumerate(draws)
        ]
        loss = np.median([np.square(X @ coef - y).sum() for coef in fits]) / least
        print(f"{name:<18} {size:>9,} {seconds:>8.3f} {loss:>7.2f}", flush=True)
    print(f"{'all labels':<18} {n:>9,} {seconds_for_all:>8.3f} {1:>7.2f}")
    print("\nseconds: one draw from the raw matrix, or the whole fit for all labels.")
    print(f"loss: squared error on all rows over the best possible, median of {_N_DRAWS} draws.")
