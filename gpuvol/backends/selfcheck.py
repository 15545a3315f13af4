"""Run each kernel of a backend on small generated matrices, and compare it with plain NumPy."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuvol.protocol import Block
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.clocks import Clocks, uniform

SHAPES = ((131, 1), (300, 8), (389, 53))  # ragged against every tile
_START, _STEPS = 1 << 33, range(6)


def check(
    make_block: Callable[[Any, int], Block], shapes: tuple[tuple[int, int], ...] = SHAPES
) -> dict[str, bool]:
    """Whether each kernel agreed on every shape, in both storage types."""
    verdicts: dict[str, bool] = {}
    for shape in shapes:
        for dtype in (np.float32, np.float64):
            rng = np.random.default_rng(0)
            stored = rng.standard_t(5, shape).astype(dtype)
            mixing = rng.normal(size=(shape[1], shape[1])) + 3 * shape[1] * np.eye(shape[1])
            basis = None if dtype is np.float32 else mixing
            comparisons = _comparisons(make_block(stored, _START), stored.astype(np.float64), basis)
            for kernel, found, expected in comparisons:
                verdicts[kernel] = verdicts.get(kernel, True) and _agree(found, expected)
    return verdicts


def _agree(found: Any, expected: Any) -> bool:
    if np.shape(found) != np.shape(expected):
        return False
    return bool(np.all(np.abs(found - expected) <= 1e-9 * np.abs(expected).max(initial=0)))


def _comparisons(block: Block, X: Floats, basis: Floats | None) -> Iterator[tuple[str, Any, Any]]:
    Y = X if basis is None else X @ basis
    root = np.triu(np.linalg.inv(np.linalg.cholesky(Y.T @ Y).T))
    leverages = np.square(Y @ root).sum(axis=1)
    yield "gather", block.take(np.arange(len(X))[::-3].copy()), X[::-3]
    yield "gram", block.gram(basis), Y.T @ Y
    yield "leverages", block.leverages(root if basis is None else basis @ root), leverages

    groups = [np.arange(1, len(X), 2), np.arange(0), np.arange(len(X))[::-3].copy()]
    expected = np.array([Y[rows].T @ Y[rows] for rows in groups])
    yield "grams", block.algebra.get(block.grams(groups, basis)), expected
    rows = block.fetch(np.arange(5), basis)
    gram = block.algebra.plus_gram(block.algebra.put(Y[5:].T @ Y[5:]), rows)
    yield "solve", block.algebra.solve(gram, rows)[1], leverages[:5]
    weights = block.weights(root if basis is None else basis @ root, exact=False)
    drawn, bounds = weights.at(np.linspace(0, weights.total, 99, endpoint=False))
    yield "bounds", bounds, np.clip(bounds, leverages[drawn], 1.01 * leverages[drawn])

    clocks, edges = Clocks(7, _START + np.array([2])), np.array([0, 0.1, 0.1, 0.5, 1])
    levels = clocks.first_ticks(_START, _START + len(X))
    batches = block.batches(clocks, edges)
    yield "batch_labels", batches.rows(2), np.flatnonzero((levels >= 0.1) & (levels < 0.5))
    passes = clocks.first_odds(_START + np.arange(len(X))) <= 4 * leverages
    suspects = np.sort(batches.try_rows(range(1, 4), basis, 2 * root)[1])
    yield "first_trials", suspects, np.flatnonzero(passes & (levels >= 0.1) & (levels < 1))

    for n_draws in (1, 3, 35):
        removals = block.removals(np.ones(len(X), dtype=bool), np.arange(n_draws), basis)
        removals.restart(np.array([root] * n_draws))
        removals.remove(_STEPS)
        expected = np.array([_regvol(Y, key) for key in range(n_draws)])
        yield "pick and downdate", removals.grams(), np.array([Y[s].T @ Y[s] for s in expected])


def _regvol(X: Floats, key: int) -> Positions:
    alive = np.arange(len(X))
    for step in _STEPS:
        running = np.cumsum(1 - np.square(np.linalg.qr(X[alive])[0]).sum(axis=1))
        alive = np.delete(alive, running.searchsorted(uniform(key, step, 0) * running[-1]))
    return alive
