"""What callers rely on, whatever the backend."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from tests.support.paths import on_path

METHODS = ["auto", "regvol", "sequential", "fastregvol", "forward"]
X = np.random.default_rng(0).integers(0, 9, (150, 5)).astype(float)


def reference_leverages(X, lam=0.0):
    Q, _ = np.linalg.qr(np.vstack([X, np.sqrt(lam) * np.eye(X.shape[1])]))
    return np.square(Q[: len(X)]).sum(axis=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_draws", [None, 0, 3])
def test_rows_are_sorted_distinct_int64(home, method, n_draws):
    pool = home.put(X.copy())
    rows = home.get(gpuvol.volume_sample(pool, 9, method=method, n_draws=n_draws, rng=0))
    assert rows.dtype == np.int64
    assert rows.shape == ((9,) if n_draws is None else (n_draws, 9))
    assert (np.diff(rows) > 0).all()
    assert ((rows >= 0) & (rows < len(X))).all()
    assert_array_equal(home.get(pool), X)


@pytest.mark.parametrize("method", METHODS)
def test_every_size(home, method):
    lam = 0.0 if method == "forward" else 0.3
    sampler = gpuvol.VolumeSampler(home.put(X[:40]), lam=lam, method=method)
    for size in range(0 if lam else 5, 41):
        assert len(set(home.get(sampler.sample(size, rng=size)))) == size


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_gives_the_rows_that_it_gives_on_the_cpu(home, method):
    with on_path("compiled"):
        expected = gpuvol.volume_sample(X, 7, method=method, n_draws=3, rng=5, backend="numpy")
    sampler = gpuvol.VolumeSampler(home.put(X), method=method)
    assert_array_equal(home.get(sampler.sample(7, n_draws=3, rng=5)), expected)
    assert not np.array_equal(home.get(sampler.sample(7, n_draws=3, rng=6)), expected)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_kept_rows_are_not_returned(home, method):
    keep = np.arange(0, 150, 2)
    sampler = gpuvol.VolumeSampler(home.put(X), keep=keep, method=method)
    assert (home.get(sampler.sample(2, n_draws=5, rng=0)) % 2).all()
    assert_array_equal(home.get(sampler.sample(75)), keep + 1)
    assert sampler.effective_dimension == pytest.approx(reference_leverages(X)[1::2].sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "form",
    [
        lambda X: X.astype(np.float32),
        lambda X: X.astype(np.float16),
        lambda X: X.astype(np.int64),
        lambda X: X.astype(np.uint8),
        lambda X: X.astype(X.dtype, order="F"),
        lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    ],
    ids=["float32", "float16", "int64", "uint8", "fortran", "reversed strides"],
)
def test_dtype_and_layout_do_not_matter(home, method, form):
    expected = gpuvol.volume_sample(X, 6, method=method, rng=1)
    rows = gpuvol.volume_sample(form(home.put(X)), 6, method=method, rng=1)
    assert_array_equal(home.get(rows), expected)


@pytest.mark.parametrize("lam", [0.0, 7.0])
@pytest.mark.parametrize("shape", [(1, 1), (33, 1), (67, 9), (130, 37), (300, 200)])
def test_leverage_scores(home, shape, lam):
    pool = np.random.default_rng(1).standard_normal(shape)
    sampler = gpuvol.VolumeSampler(home.put(pool), lam=lam)
    assert_allclose(home.get(sampler.leverage_scores()), reference_leverages(pool, lam))
    assert sampler.effective_dimension == pytest.approx(reference_leverages(pool, lam).sum())
    assert sampler.rank == shape[1]


def test_polynomial_columns_have_full_rank_and_true_leverages(home):
    t = np.linspace(0.4, 1.8, 500)
    scores = home.get(gpuvol.leverage_scores(home.put(np.vander(t, 11))))
    stable = np.polynomial.legendre.legvander((t - 1.1) / 0.7, 10)
    assert_allclose(scores, reference_leverages(stable), rtol=1e-5)


def test_a_wide_matrix_needs_nothing_d_by_d(home):
    wide = np.random.default_rng(2).standard_normal((6, 200_000))
    kernel = wide @ wide.T
    expected = np.diag(np.linalg.solve(kernel + 1e5 * np.eye(6), kernel))
    assert_allclose(home.get(gpuvol.leverage_scores(home.put(wide), lam=1e5)), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_matrix_is_sampled_uniformly(home, method):
    with pytest.warns(UserWarning, match="rank 0"):
        rows = gpuvol.volume_sample(
            home.put(np.zeros((30, 2))), 3, method=method, n_draws=90, rng=0
        )
    assert len(np.unique(home.get(rows))) == 30


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity"), (1e300, "limit")]
)
def test_a_bad_entry_is_located(home, method, value, word):
    bad = X.copy()
    bad[97, 3] = bad[120, 0] = value
    with pytest.raises(ValueError, match="row 97, column 3") as caught:
        gpuvol.volume_sample(home.put(bad), 6, method=method)
    assert word in str(caught.value)


def test_fit_subset_reads_only_its_rows(home):
    rows = np.array([3, 9, 20, 21, 50, 77, 149])
    labels = np.arange(14.0).reshape(7, 2)
    pool = np.full_like(X, np.nan)
    pool[rows] = X[rows]
    coef = gpuvol.fit_subset(home.put(pool), home.put(rows), home.put(labels))
    assert_allclose(home.get(coef), np.linalg.lstsq(X[rows], labels)[0])
    assert_allclose(home.get(gpuvol.subset_pinv(home.put(pool), rows)), np.linalg.pinv(X[rows]))
    with pytest.raises(ValueError, match="NaN at row 4, column 0"):
        gpuvol.fit_subset(home.put(pool), [3, 4], [1, 2])


@pytest.mark.parametrize("n_shares", [3, 60])
def test_float32_shares_are_as_dependent_as_float64_ones(home, n_shares):
    amounts = np.random.default_rng(0).gamma(2, size=(400, n_shares)).astype(np.float32)
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    pool = home.put(np.column_stack([np.ones(400, np.float32), shares]))
    with pytest.warns(UserWarning, match=f"rank {n_shares}$"):
        rows = home.get(gpuvol.volume_sample(pool, 100, rng=0))
    labels = np.random.default_rng(1).normal(size=100)
    assert np.abs(home.get(gpuvol.fit_subset(pool, rows, labels))).max() < 100
