"""The kernels that batch their loads, on every stored type and every layout, with ragged edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.linalg.float32_bounds import Float32Factor
from gpuvol.linalg.moments import Scaling

# The columns pass the ends of a step, a Gram tile, a round of `bounds` and a warp's span of a row.
N_ROWS, N_COLUMNS = 150, 133


@pytest.fixture(params=["float16", "float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(params=["C", "F", "strided", "view of C", "view of F"])
def matrices(request, cupy, dtype):
    """Give a `Matrix`, and its entries in float64. A view has both `kept` and `scaling`."""
    from gpuvol.backends.cuda.block import CudaBlock

    layout = request.param
    rng = np.random.default_rng(0)
    if layout in ("C", "F"):
        stored = rng.normal(size=(N_ROWS, N_COLUMNS)).astype(dtype, order=layout)
        return CudaBlock(cupy.asarray(stored)).X, stored.astype(float)

    stored = rng.normal(size=(2 * N_ROWS, 2 * N_COLUMNS)).astype(dtype)
    if layout == "strided":
        return CudaBlock(cupy.asarray(stored)[::-2, ::-2]).X, stored[::-2, ::-2].astype(float)

    stored[rng.random(stored.shape) < 0.05] = np.nan
    kept = rng.permutation(len(stored))[:N_ROWS]
    columns = rng.permutation(stored.shape[1])[: N_COLUMNS - 1]
    scaling = Scaling(columns, rng.normal(size=len(columns)), 1 + rng.random(len(columns)))
    block = CudaBlock(cupy.asarray(stored).astype(dtype, order=layout[-1]))
    return block.view(kept, scaling).X, scaling.applied(stored[kept].astype(float))


@pytest.mark.parametrize("n_draws", [1, 3, 37])
def test_downdate(cupy, matrices, n_draws):
    from gpuvol.backends.cuda import launch_regvol

    matrix, X = matrices
    rng = np.random.default_rng(1)
    v = rng.normal(size=(n_draws, N_COLUMNS)) / np.sqrt(4 * N_COLUMNS)
    h = rng.random((n_draws, N_ROWS))
    h[:, ::7] = 0
    expected = np.maximum(h - (v @ X.T) ** 2, 0)

    device_h = cupy.asarray(h)
    tile_sums = cupy.empty((n_draws, 2), dtype=float)
    launch_regvol.downdate(matrix, cupy.asarray(v), device_h, tile_sums)
    assert_allclose(device_h.get(), expected, atol=1e-12)
    assert_allclose(tile_sums.get(), np.add.reduceat(expected, [0, 128], axis=1))


@pytest.mark.parametrize(
    ("order", "n_below"),
    [(N_COLUMNS, 0), (N_COLUMNS - 29, 29), (N_COLUMNS, N_COLUMNS), (5, N_COLUMNS)],
    ids=["triangular", "redundant columns", "full", "narrow"],
)
def test_leverages_and_their_bounds(matrices, order, n_below):
    from gpuvol.backends.cuda import launch

    matrix, X = matrices
    factor = np.triu(np.random.default_rng(1).normal(size=(N_COLUMNS, order)), -n_below)
    expected = np.square(X @ factor).sum(axis=1)
    assert_allclose(launch.leverages(matrix, factor[np.newaxis]).get()[0], expected, rtol=1e-11)

    # The margin is most of the gap to the leverage, so the gap checks the row's norm too.
    single = Float32Factor.of(factor)
    squared_rows = np.square(X * single.scales).sum(axis=1)
    exact_bounds = single.bounds(squared_rows, expected, np.zeros(N_ROWS))
    bounds = launch.bounds(matrix, None, np.array([0, N_ROWS]), [single]).get()
    assert_allclose(bounds - expected, exact_bounds - expected, rtol=0.02)


@pytest.mark.parametrize(("in_float32", "tolerance"), [(False, 1e-11), (True, 1e-3)])
def test_grams(cupy, matrices, in_float32, tolerance):
    from gpuvol.backends.cuda import launch

    matrix, X = matrices
    rows = np.random.default_rng(1).permutation(N_ROWS)
    groups = np.array([[0, 1], [1, 1], [1, 33], [33, N_ROWS]])
    grams = cupy.zeros((len(groups), N_COLUMNS, N_COLUMNS), dtype=float)
    launch.add_grams(matrix, cupy.asarray(rows), groups, grams, 2, in_float32=in_float32)
    expected = [X[rows[start:stop]].T @ X[rows[start:stop]] for start, stop in groups]
    assert_allclose(grams.get(), expected, atol=tolerance)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("method", ["regvol", "fastregvol"])
def test_a_wide_draw_gives_the_cpus_rows(cupy, dtype, order, method):
    X = np.random.default_rng(0).normal(size=(N_ROWS + 20, N_COLUMNS)).astype(dtype, order=order)
    options = {"size": N_COLUMNS + 2, "lam": 1.0, "method": method, "rng": 0}
    rows = gpuvol.volume_sample(cupy.asarray(X), **options).get()
    assert_array_equal(rows, gpuvol.volume_sample(X, backend="numpy", **options))


@pytest.mark.parametrize("rank", [None, 261], ids=["as stored", "in a basis"])
def test_a_wide_pick_passes_over_a_row_whose_weight_has_drifted(cupy, monkeypatch, rank):
    """Many blocks must leave what one block does, even if their first row is refused."""
    from gpuvol.backends.cuda import removals
    from gpuvol.backends.cuda.block import CudaBlock

    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 263))
    X[1:, 0] = 0  # Row 0 alone has this direction, so its true weight is zero.
    basis = None if rank is None else np.triu(rng.normal(size=(263, rank))) + 30 * np.eye(263, rank)
    if basis is not None:
        basis[1:, 0] = 0
    Y = X if basis is None else X @ basis
    root = np.linalg.inv(np.linalg.qr(Y, mode="r"))

    def after_three_steps():
        draws = CudaBlock(cupy.asarray(X)).removals(np.ones(300, dtype=bool), np.arange(2), basis)
        draws.restart(np.array([root, root]))
        drifted = draws._state.h[:, :1]
        drifted += 1e6
        draws.downdate()
        draws.remove(range(3))
        return draws.survivors(297), draws._state.Z.get(), draws._state.h.get()

    survivors, Z, h = after_three_steps()
    assert_array_equal(survivors[:, 0], 0)
    assert_allclose(Z, [np.linalg.inv(Y[rows].T @ Y[rows]) for rows in survivors], atol=1e-10)

    monkeypatch.setattr(removals, "MANY_BLOCKS_FROM", 1000)
    one_block_survivors, _, one_block_h = after_three_steps()
    assert_array_equal(survivors, one_block_survivors)
    assert_allclose(h, one_block_h, atol=1e-10)
