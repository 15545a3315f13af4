"""Which products go to cuBLAS, and that the choice changes no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.backends import selfcheck
from gpuvol.evaluation.generated import generated_pool
from gpuvol.linalg.float32_bounds import Bound


@pytest.fixture
def products(cupy, monkeypatch):
    """Give the module, with a rule that takes products small enough for a quick test."""
    from gpuvol.backends.cuda import products

    monkeypatch.setattr(products, "_WIDE_FROM", 1)
    monkeypatch.setattr(products, "_LEAST_MULTIPLY_ADDS", 1)
    monkeypatch.setattr(products, "_has_float64_tensor_cores", lambda _: True)
    return products


@pytest.mark.parametrize(
    ("capability", "n_rows", "order", "expected"),
    [
        ((8, 0), 200_000, 768, True),
        ((9, 0), 200_000, 768, True),
        ((8, 9), 200_000, 768, False),
        ((8, 0), 463_715, 90, False),
        ((8, 0), 100, 768, False),
    ],
)
def test_the_rule(stand_in, monkeypatch, capability, n_rows, order, expected):
    from gpuvol.backends.cuda import products

    properties = dict(zip(("major", "minor"), capability, strict=True))
    monkeypatch.setattr(stand_in.cuda.runtime, "getDeviceProperties", lambda _: properties)
    uncached = products._has_float64_tensor_cores.__wrapped__
    monkeypatch.setattr(products, "_has_float64_tensor_cores", uncached)
    assert products.cublas_is_faster(n_rows, order) == expected


# With the larger limit, some batches go to cuBLAS and the others to our kernel.
@pytest.mark.parametrize("least_rows", [1, 100])
def test_cublas_in_pieces_agrees_with_numpy(products, monkeypatch, least_rows):
    from gpuvol.backends.cuda import device
    from gpuvol.backends.cuda.block import CudaBlock

    monkeypatch.setattr(products, "_LEAST_MULTIPLY_ADDS", least_rows * 9**2)
    monkeypatch.setattr(device, "PIECE_BYTES", 8192)
    verdicts = selfcheck.check(CudaBlock, [(300, 9)])
    assert all(verdicts.values()), verdicts


@pytest.mark.parametrize("lam", [0.0, 1.0])
@pytest.mark.parametrize("mixing", [0, 1e6], ids=["as stored", "in a basis"])
def test_a_draw_by_cublas_gives_the_cpus_rows(cupy, products, mixing, lam):
    pool = generated_pool(1500, 6)
    pool = pool + mixing * pool[:, :1]
    options = {"size": 8, "lam": lam, "method": "fastregvol", "rng": 0}
    rows = gpuvol.volume_sample(cupy.asarray(pool), **options).get()
    assert_array_equal(rows, gpuvol.volume_sample(pool, **options))


def test_only_float64_sums_go_to_cublas(stand_in):
    """CuPy would round a float32 product to TF32, if its user had allowed that."""
    from gpuvol.backends.cuda.block import CudaBlock

    n_rows, d = 4096, 512
    X = np.random.default_rng(0).normal(size=(n_rows, d)).astype(np.float32)
    block = CudaBlock(stand_in.asarray(X))
    factor = np.eye(d)
    exact = X.astype(np.float64)

    stand_in.counts.clear()
    block.gram(None, in_float32=True)
    block.weights(factor, Bound(factor, n_rows, n_checks=n_rows))
    assert stand_in.counts["multiply-adds"] == 0

    assert_allclose(block.gram(None), exact.T @ exact, atol=1e-9)
    assert_allclose(block.leverages(factor), np.square(exact).sum(axis=1))
    assert stand_in.counts["multiply-adds"] == 2 * n_rows * d**2
