"""Run each kernel of a backend on small generated matrices, and compare it with plain NumPy.

This is what `gpuvol info --check` runs. It goes through the `Block` protocol, so the same check
serves the CPU and the GPU. Most verdicts are named after the CUDA kernels.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuvol.backends.pools import BlockMaker
from gpuvol.cpu_kernels.clocks import Clocks, uniform
from gpuvol.linalg.factorizations import factor_for_stored_rows
from gpuvol.linalg.float32_bounds import Bound
from gpuvol.linalg.host_algebra import Windows
from gpuvol.linalg.moments import Scaling
from gpuvol.protocol import BackendMatrix, Block
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.progress import silent

# None of these fills a whole number of tiles. The last is wide enough for every GPU kernel to run.
SHAPES = ((131, 1), (300, 8), (389, 53), (197, 131))

_BLOCK_START = 1 << 33  # A position that would overflow 32 bits.
_REMOVAL_STEPS = range(6)
_DRAW_COUNTS = (1, 3, 35)  # One for each width of the GPU's `downdate` kernel.
_TOLERANCE = 1e-9  # This is relative to the largest entry expected.
_FLOAT32_TOLERANCE = 5e-6

# A kernel's name, what it computed, and what NumPy computes.
_Comparison: TypeAlias = tuple[str, Any, Any]


class _Case(NamedTuple):
    """A block to check, and what NumPy knows about it."""

    block: Block
    X: Floats  # (n, d), the block's rows
    basis: Floats | None
    Y: Floats  # (n, d), the rows times the basis
    inverse_root: Floats  # (d, d), an upper triangular T with T Tᵀ = (YᵀY)⁻¹
    leverages: Floats  # (n,)


def check(make_block: BlockMaker, shapes: tuple[tuple[int, int], ...] = SHAPES) -> dict[str, bool]:
    """Return whether each kernel agreed with NumPy on every shape, in every storage type."""
    verdicts: dict[str, bool] = {}
    for shape in shapes:
        for dtype in (np.float16, np.float32, np.float64):
            case = _generate_case(make_block, shape, dtype)
            try:
                for kernel, actual, expected in _comparisons(case):
                    verdicts[kernel] = verdicts.get(kernel, True) and _agree(actual, expected)
            except np.linalg.LinAlgError:  # The running sums were not Gram matrices.
                verdicts["accumulate"] = False
    return verdicts


def _generate_case(make_block: BlockMaker, shape: tuple[int, int], dtype: type) -> _Case:
    """Make a block of heavy-tailed rows. Only those in float64 get a basis."""
    n_columns = shape[1]
    rng = np.random.default_rng(0)
    stored: Any = rng.standard_t(5, shape).astype(dtype)
    basis = None
    if dtype is np.float64:
        # The large diagonal keeps the basis well conditioned.
        basis = rng.normal(size=(n_columns, n_columns)) + 3 * n_columns * np.eye(n_columns)
    X = stored.astype(np.float64)
    Y = X if basis is None else X @ basis
    inverse_root = np.triu(np.linalg.inv(np.linalg.cholesky(Y.T @ Y).T))
    return _Case(
        block=make_block(stored, _BLOCK_START),
        X=X,
        basis=basis,
        Y=Y,
        inverse_root=inverse_root,
        leverages=np.square(Y @ inverse_root).sum(axis=1),
    )


def _agree(actual: Any, expected: Any) -> bool:
    if np.shape(actual) != np.shape(expected):
        return False
    allowed_error = _TOLERANCE * np.abs(expected).max(initial=0)
    return bool(np.all(np.abs(actual - expected) <= allowed_error))


def _comparisons(case: _Case) -> Iterator[_Comparison]:
    yield from _compare_row_kernels(case)
    yield from _compare_fastregvol_kernels(case)
    yield from _compare_regvol_kernels(case)


def _compare_row_kernels(case: _Case) -> Iterator[_Comparison]:
    """Compare the kernels that every sampler uses."""
    block, X, Y = case.block, case.X, case.Y
    n_rows, n_columns = X.shape
    factor = factor_for_stored_rows(case.basis, case.inverse_root)

    rows_backwards = np.arange(n_rows - 1, -1, -3)
    yield "gather", block.take(rows_backwards), X[rows_backwards]
    yield "gram", block.gram(case.basis), Y.T @ Y
    few_vectors = factor[:, :3]
    products = X @ few_vectors
    with_rows, with_each_other = block.cross_gram(few_vectors)
    yield "gram", with_rows, X.T @ products
    yield "gram", with_each_other, products.T @ products
    # Sums in float32 must be within a few roundings, which TF32 is not.
    gram, rounded = X.T @ X, block.gram(None, in_float32=True)
    allowed_error = _FLOAT32_TOLERANCE * gram.max()
    yield "gram", rounded, np.clip(rounded, gram - allowed_error, gram + allowed_error)
    yield "leverages", block.leverages(factor), case.leverages

    moments = block.moments()
    yield "moments", moments.n_filled, np.full(n_columns, n_rows)
    yield "moments", moments.mean, X.mean(axis=0)
    yield "moments", moments.spread, X.std(axis=0)
    yield "moments", moments.low, X.min(axis=0)
    yield "moments", moments.high, X.max(axis=0)

    even_columns = np.arange(0, n_columns, 2)
    odd_rows = np.arange(1, n_rows, 2)
    scaling = Scaling(columns=even_columns, means=X[0, ::2], scales=1 + np.abs(X[1, ::2]))
    view = block.view(odd_rows, scaling)
    yield "views", view.take(np.arange(view.shape[0])), scaling.applied(X[odd_rows])

    # A bound must be at least the leverage, and at most 1% above it.
    weights = block.weights(factor, Bound(factor, n_rows, n_checks=n_rows))
    drawn_rows, bounds = weights.at(np.linspace(0, weights.total, 99, endpoint=False))
    leverages = case.leverages[drawn_rows]
    yield "bounds", bounds, np.clip(bounds, leverages, 1.01 * leverages)


def _compare_fastregvol_kernels(case: _Case) -> Iterator[_Comparison]:
    """Compare the kernels behind `Batches`, on four batches in two stages."""
    block, basis, Y = case.block, case.basis, case.Y
    n_rows = len(Y)
    clocks = Clocks(key=7, keep=_BLOCK_START + np.array([2]))
    levels = clocks.first_ticks(_BLOCK_START, _BLOCK_START + n_rows)
    edges = np.array([0, 0.1, 0.1, 0.5, 1])  # Batch 1 is empty. The kept row's level is above 1.
    in_first_stage = (levels >= 0.1) & (levels < 0.5)
    in_second_stage = (levels >= 0.5) & (levels < 1)
    stages = (range(1, 3), range(3, 4))

    batches = block.batches(clocks, edges)
    yield "batch_labels", batches.rows(2), np.flatnonzero(in_first_stage)

    regularizer = np.diag(np.square(Y).mean(axis=0))
    expected_sums = np.array([regularizer + _gram(Y[levels < edge]) for edge in edges])
    expected_grams = np.diff(expected_sums, axis=0)
    grams = batches.grams([3, 1], basis)
    yield "grams", block.algebra.get(grams), expected_grams[[3, 1]]

    sums, _, _ = batches.sweep(stages, basis, regularizer, silent)
    yield "accumulate", block.algebra.get(sums), expected_sums

    # These factors make the leverages 4 and 9 times as large.
    factors = np.array([2 * case.inverse_root, 3 * case.inverse_root])
    growth = np.where(in_second_stage, 9, 4)
    odds = clocks.first_odds(_BLOCK_START + np.arange(n_rows))
    is_suspect = (in_first_stage | in_second_stage) & (odds / growth <= case.leverages)
    suspects = batches.suspects(stages, basis, factors)
    yield "first_trials", np.sort(suspects), np.flatnonzero(is_suspect)

    yield from _compare_forms(case, sums, expected_sums)


def _compare_forms(
    case: _Case, sums: BackendMatrix, expected_sums: Floats
) -> Iterator[_Comparison]:
    """Compare `Algebra.forms`, on a window of two ticks and a window of one."""
    algebra, Y = case.block.algebra, case.Y
    all_rows = np.arange(len(Y))
    sure = np.array([all_rows % 3 == 0, all_rows % 7 == 0])
    windows = Windows(
        low=np.array([1, 3]),
        high=np.array([3, 4]),
        sure=sure,
        possible=~sure,
        ticking=np.array([4, 0, 9]),
        ends=np.array([0, 2, 3]),
    )
    window_of_tick = [0, 0, 1]

    forms = algebra.forms(sums, case.block.fetch(all_rows, case.basis), windows)
    yield "forms", algebra.n_redone, 0  # The host must not have covered for a broken kernel.
    for window, x, actual in zip(window_of_tick, Y[windows.ticking], forms, strict=True):
        low = expected_sums[windows.low[window]] + _gram(Y[windows.sure[window]])
        high = expected_sums[windows.high[window]] + _gram(Y[windows.possible[window]])
        z = np.linalg.solve(low, x)
        yield "forms", actual, [x @ z, z @ high @ z]


def _compare_regvol_kernels(case: _Case) -> Iterator[_Comparison]:
    """Compare the kernels behind `Removals`, by the Gram matrices of the rows that they leave."""
    Y = case.Y
    for n_draws in _DRAW_COUNTS:
        all_alive = np.ones(len(Y), dtype=bool)
        keys = np.arange(n_draws)
        removals = case.block.removals(all_alive, keys, case.basis)
        removals.restart(np.array([case.inverse_root] * n_draws))
        removals.remove(_REMOVAL_STEPS)
        expected_grams = [_gram(Y[_regvol_survivors(Y, key)]) for key in range(n_draws)]
        yield "pick and downdate", removals.grams(), np.array(expected_grams)


def _regvol_survivors(X: Floats, key: int) -> Positions:
    """Run RegVol's first steps the slow way, with the random numbers that the kernels use."""
    alive = np.arange(len(X))
    for step in _REMOVAL_STEPS:
        Q, _ = np.linalg.qr(X[alive])
        leverages = np.square(Q).sum(axis=1)
        running_h = np.cumsum(1 - leverages)
        removed = running_h.searchsorted(uniform(key, step, 0) * running_h[-1])
        alive = np.delete(alive, removed)
    return alive


def _gram(rows: Floats) -> Floats:
    return rows.T @ rows
