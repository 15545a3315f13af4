"""Run each kernel of a backend on small generated matrices, and compare it with plain NumPy."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpuvol.host.algebra import Windows
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.clocks import Clocks, uniform
from gpuvol.runtime.moments import Scaling
from gpuvol.runtime.progress import silent

SHAPES = ((131, 1), (300, 8), (389, 53))  # ragged against every tile
_START, _STEPS = 1 << 33, range(6)


def check(
    make_block: Callable[[Any, int], Block], shapes: tuple[tuple[int, int], ...] = SHAPES
) -> dict[str, bool]:
    """Whether each kernel agreed on every shape, in each storage type."""
    verdicts: dict[str, bool] = {}
    for shape in shapes:
        for dtype in (np.float16, np.float32, np.float64):
            rng = np.random.default_rng(0)
            stored = rng.standard_t(5, shape).astype(dtype)
            mixing = rng.normal(size=(shape[1], shape[1])) + 3 * shape[1] * np.eye(shape[1])
            basis = mixing if dtype is np.float64 else None
            comparisons = _comparisons(make_block(stored, _START), stored.astype(np.float64), basis)
            try:
                for kernel, found, expected in comparisons:
                    verdicts[kernel] = verdicts.get(kernel, True) and _agree(found, expected)
            except np.linalg.LinAlgError:  # the sums were no Gram matrices
                verdicts["accumulate"] = False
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

    scaling = Scaling(np.arange(X.shape[1])[::2].copy(), X[0, ::2], 1 + np.abs(X[1, ::2]))
    view = block.view(np.arange(1, len(X), 2), scaling)
    yield "views", view.take(np.arange(view.shape[0])), scaling.applied(X[1::2])
    weights = block.weights(root if basis is None else basis @ root, exact=False)
    drawn, bounds = weights.at(np.linspace(0, weights.total, 99, endpoint=False))
    yield "bounds", bounds, np.clip(bounds, leverages[drawn], 1.01 * leverages[drawn])

    clocks, edges = Clocks(7, _START + np.array([2])), np.array([0, 0.1, 0.1, 0.5, 1])
    levels = clocks.first_ticks(_START, _START + len(X))
    batches = block.batches(clocks, edges)
    yield "batch_labels", batches.rows(2), np.flatnonzero((levels >= 0.1) & (levels < 0.5))
    ridge = np.diag(np.square(Y).mean(axis=0))
    sums = np.array([ridge + Y[levels < e].T @ Y[levels < e] for e in edges])
    yield "grams", block.algebra.get(batches.grams([3, 1], basis)), np.diff(sums, axis=0)[[3, 1]]
    stages = range(1, 3), range(3, 4)
    stack = batches.sweep(stages, basis, ridge, silent)[0]
    yield "accumulate", block.algebra.get(stack), sums
    odds = clocks.first_odds(_START + np.arange(len(X))) / np.where(levels < 0.5, 4, 9)
    suspects = np.sort(batches.suspects(stages, basis, np.array([2 * root, 3 * root])))
    yield (
        "first_trials",
        suspects,
        np.flatnonzero((odds <= leverages) & (levels >= 0.1) & (levels < 1)),
    )

    sure = np.arange(len(X)) % [[3], [7]] == 0
    windows = Windows(
        np.array([1, 3]), np.array([3, 4]), sure, ~sure, *np.array([[4, 0, 9], [0, 2, 3]])
    )
    found = block.algebra.forms(stack, block.fetch(np.arange(len(X)), basis), windows)
    yield "forms", block.algebra.n_redone, 0
    for w, x, own in zip([0, 0, 1], Y[windows.ticking], found, strict=True):
        z = np.linalg.solve(sums[windows.low[w]] + Y[sure[w]].T @ Y[sure[w]], x)
        yield (
            "forms",
            own,
            [x @ z, z @ sums[windows.high[w]] @ z + np.square(Y[~sure[w]] @ z).sum()],
        )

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
