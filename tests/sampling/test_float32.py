"""Sums in float32 move the law about as much as storing X did. Integers stay exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits

import gpuvol
from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.cpu_kernels.dense import DenseMatrix
from gpuvol.cpu_kernels.mostly_zero import MostlyZeroMatrix
from gpuvol.runtime import memory
from gpuvol.sampling import float32
from gpuvol.sampling.fastregvol import sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly dependent")

# docs/exactness.md states these two.
LEVERAGE_BOUND = 2.0**-14
TIMES_STORING = 8


def resampled(rows, n_rows):
    return rows[np.random.default_rng(0).integers(len(rows), size=n_rows)]


def log_chance_of_forward(Y, gram, order):
    """The log-probability that forward sampling picks these whitened rows in this order."""
    directions, triangle = np.linalg.qr(Y[order].T)
    lengths = np.einsum("ij,ij->j", directions, gram @ directions)
    unspanned_totals = lengths[::-1].cumsum()
    return np.log(np.square(triangle.diagonal()) / unspanned_totals).sum()


def check_bounds(unrounded):
    """Check a pool that is stored in float32, and return the rounding of its sums."""
    X = unrounded.astype(np.float32)
    sampler = gpuvol.VolumeSampler(X)
    whitener = sampler._prepared.whitener

    def whitened_by(matrix, rows):
        Y = rows @ matrix
        return Y, Y.T @ Y

    def exactly_whitened(Y, gram):
        return whitened_by(np.linalg.inv(np.linalg.cholesky(gram)).T, Y)

    computed = whitened_by(whitener, X)
    exact = exactly_whitened(*computed)
    before_storing = exactly_whitened(*whitened_by(whitener, unrounded))
    leverages = [np.square(Y).sum(axis=1) for Y, _ in (computed, exact)]
    assert_allclose(*leverages, rtol=LEVERAGE_BOUND)

    draws = sampler.sample(sampler.rank, n_draws=12, rng=0)
    by_sums, truth, by_storing = np.array(
        [
            [log_chance_of_forward(*form, order) for order in draws]
            for form in (computed, exact, before_storing)
        ]
    )
    assert np.linalg.norm(by_sums - truth) < TIMES_STORING * np.linalg.norm(by_storing - truth)
    return sampler._prepared.summary.rounding


def with_offset(rows, offset):
    """A common offset of so many standard deviations makes the columns ill conditioned."""
    jitter = 1 + 1e-4 * np.random.default_rng(1).normal(size=rows.shape)
    return (rows + offset * rows.std(axis=0)) * jitter


@pytest.mark.parametrize(
    ("offset", "is_float32"), [(0, True), (2, True), (40, False), (3000, False)]
)
def test_the_bounds_hold_on_digits(offset, is_float32):
    rounding = check_bounds(with_offset(resampled(load_digits().data, 40_000), offset))
    assert (rounding > 0) == is_float32


def test_they_fail_if_conditioning_is_ignored(monkeypatch):
    monkeypatch.setattr(float32, "MAX_ERROR", 1.0)
    with pytest.raises(AssertionError):
        check_bounds(with_offset(resampled(load_digits().data, 40_000), 200))


@pytest.mark.parametrize(
    ("name", "offset", "is_float32"),
    [
        ("text_words", 0, True),
        ("text_words", 2, True),
        ("text_words", 20, False),
        ("spectra_soil", 0, False),
    ],
)
def test_the_bounds_hold_on_wide_data(real_data, name, offset, is_float32):
    rows = np.load(real_data / "wide" / f"{name}.npz")["X"].astype(float)
    assert (check_bounds(with_offset(resampled(rows, 12_000), offset)) > 0) == is_float32


def embeddings(n_rows=9000, n_columns=200):
    return np.random.default_rng(0).normal(0.3, size=(n_rows, n_columns)).astype(np.float32)


def test_a_column_that_repeats_one_value_is_seen_to_round_worse():
    X = embeddings()
    precision = np.ones(200)
    usual = float32.run_pilot(CpuBlock(X), precision).rounding
    X[:, :20] = np.linspace(0.1, 0.2, 20)
    assert 2.0**-24 < usual < 2.0**-20
    assert float32.run_pilot(CpuBlock(X), precision).rounding > 2 * usual


@pytest.mark.parametrize("size", [1e4, 1e25], ids=["ill conditioned", "overflowing"])
def test_rows_that_the_pilot_misses_are_caught(monkeypatch, size):
    X = embeddings()
    X[1000:1060] *= size  # Sixty directions now dwarf the others.
    ridge = {"size": 50, "lam": 1.0, "rng": 0}
    assert not gpuvol.VolumeSampler(X)._prepared.summary.rounding
    kinds = spy_on_sweeps(monkeypatch)
    rows = gpuvol.volume_sample(X, **ridge)
    assert kinds[:2] == [True, False]
    if size < 1e6:
        assert_array_equal(rows, gpuvol.volume_sample(X.astype(float), **ridge))


def test_no_sweep_is_wasted_on_rows_just_past_the_limit(monkeypatch):
    X = embeddings()
    limit = float32.max_inflation(float32.run_pilot(CpuBlock(X), np.ones(200)).rounding)
    X[:, 0] = X[:, 1] + X[:, 0] / np.sqrt(limit)  # Its inflation is now about twice the limit.
    kinds = spy_on_sweeps(monkeypatch)
    gpuvol.volume_sample(X, 50, lam=0.01, rng=0)
    assert kinds == [False]


def spy_on_sweeps(monkeypatch):
    kinds = []
    sweep_one_block = sweep._sweep_one_block

    def spy(*arguments, in_float32):
        kinds.append(in_float32)
        return sweep_one_block(*arguments, in_float32=in_float32)

    monkeypatch.setattr(sweep, "_sweep_one_block", spy)
    return kinds


@pytest.mark.parametrize("shape", [(9000, 200), (40_000, 60)])
def test_a_ridge_draw_in_float32_gives_the_rows_of_one_in_float64(monkeypatch, shape):
    X = embeddings(*shape)
    X[:, 3] = 0
    kinds = spy_on_sweeps(monkeypatch)
    draws = [
        gpuvol.volume_sample(form, 50, lam=1.0, method="fastregvol", rng=0)
        for form in (X, X.astype(float))
    ]
    assert kinds == [True, False]
    assert_array_equal(*draws)


@pytest.mark.parametrize("offset", [0, 100])
def test_so_does_one_that_is_read_in_blocks(monkeypatch, offset):
    X = embeddings(80_000, 60)
    X[40_000:] += offset  # The first block alone would do in float32.
    expected = gpuvol.volume_sample(X.astype(float), 50, lam=1.0, rng=0)
    monkeypatch.setattr(memory, "BLOCK_BYTES", 8 * 60 * 40_000)
    assert_array_equal(gpuvol.volume_sample(X.astype(">f4"), 50, lam=1.0, rng=0), expected)


def test_reported_figures_come_from_float64():
    X = embeddings()
    exact = gpuvol.VolumeSampler(X.astype(float))
    sampler = gpuvol.VolumeSampler(X)
    rows = sampler.sample(200, rng=0)
    assert sampler._prepared.summary.rounding
    assert sampler.log_prob(rows) == pytest.approx(exact.log_prob(rows), abs=1e-9)
    assert_allclose(sampler.leverage_scores(), exact.leverage_scores(), rtol=1e-11)
    assert_allclose(gpuvol.leverage_scores(X), exact.leverage_scores(), rtol=1e-11)


@pytest.mark.parametrize(
    ("dtype", "largest"), [("?", 1), ("i1", 127), ("u1", 255), ("i4", 100), ("i4", 10**5)]
)
def test_integers_stay_exact(dtype, largest):
    X = np.random.default_rng(0).integers(largest // 2, largest + 1, (1500, 200)).astype(dtype)
    X[:600] = X[:600] > 0.75 * largest  # The first runs are exact in float32, whatever follows.
    assert_array_equal(CpuBlock(X).gram(None), X.T.astype(np.int64) @ X)


@pytest.mark.parametrize("on_device", [True, False])
def test_bytes_stay_exact_in_float32_on_a_gpu(cupy, on_device):
    from gpuvol.inputs.recognize import recognize

    X = np.random.default_rng(0).integers(250, 256, (1100, 5)).astype(np.uint8)
    block = recognize(cupy.asarray(X) if on_device else X, "cupy").pool.as_block()
    assert block.X.sums_in_float32(is_allowed=False)
    assert_array_equal(block.gram(None), X.T.astype(np.int64) @ X)


class TestMostlyZero:
    def fingerprints(self):
        rng = np.random.default_rng(0)
        X = (rng.random((5000, 600)) < 0.01).astype(np.uint8)
        X[1001:1070] = rng.random((69, 600)) < 0.9  # The sample of rows misses these.
        return X

    def test_it_is_found(self):
        assert type(CpuBlock(self.fingerprints()).matrix) is MostlyZeroMatrix
        assert type(CpuBlock(embeddings(100, 600)).matrix) is DenseMatrix

    def test_it_sums_rows_far_denser_than_expected(self):
        X = np.asfortranarray(self.fingerprints(), dtype=float)
        gram = CpuBlock(X).matrix.grams([range(1000, 1100)], None)[0]
        assert_array_equal(gram, X[1000:1100].T @ X[1000:1100])

    def test_it_gives_the_rows_of_the_dense_kernels(self, monkeypatch):
        X = self.fingerprints()[:, :400]
        options = {"size": 30, "lam": 1.0, "rng": 0}
        assert type(CpuBlock(X).matrix) is MostlyZeroMatrix
        rows = gpuvol.volume_sample(X, **options)
        monkeypatch.setattr("gpuvol.backends.cpu.block.matrix_of", DenseMatrix)
        assert_array_equal(rows, gpuvol.volume_sample(X, **options))

    def test_nan_is_located(self):
        X = self.fingerprints().astype(np.float32)
        X[77, 5] = np.nan
        with pytest.raises(ValueError, match="NaN at row 77, column 5"):
            gpuvol.volume_sample(X, 600)
