"""The default fit, its error estimates, and the refined choice. All data is generated."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import gpuvol
from gpuvol.backends import derived
from gpuvol.evaluation.generated import generated_embeddings, generated_labels, generated_pool
from gpuvol.runtime import memory
from gpuvol.selection import choose

X = generated_pool(1200, 8)
Y = generated_labels(X)


def fitted(size, X=X, y=Y, seed=0, **options):
    return gpuvol.VolumeRegressor(size, random_state=seed, **options).fit(X, y)


def median_loss(size, X, y, runs=9, **options):
    models = (fitted(size, X, y, seed, **options) for seed in range(runs))
    return np.median([np.square(model.predict(X) - y).mean() for model in models])


def test_a_given_lam_is_plain_ridge_on_standardized_features():
    for lam in (0, 3.0):
        model, design = fitted(20, lam=lam), gpuvol.design_matrix(X)
        coef = gpuvol.fit_subset(design.X, model.rows_, Y[model.rows_], lam=design.penalties(lam))
        assert_allclose(model.predict(X), design.X @ coef)
        assert model.lam_ == lam


@pytest.mark.parametrize("size", [10, 11, 60])
def test_exactly_linear_labels_give_that_model(size):
    model = fitted(size, y=X @ np.arange(8) + 5)
    assert_allclose([model.intercept_, *model.coef_], [5, *range(8)], atol=1e-7)
    assert (model.lam_, model.r2_) == (0, pytest.approx(1))


def test_loss_has_no_spike_at_the_rank():
    pool = generated_embeddings(1500, 30)
    y = generated_labels(pool)
    losses = [median_loss(size, pool, y) for size in (24, 30, 31, 32, 40)]
    assert max(losses) < 1.2 * losses[0] < median_loss(31, pool, y, lam=0)


def test_loss_does_not_grow_with_the_pool_and_matches_ridgecv():
    pool = generated_embeddings(20_000, 100)
    y = generated_labels(pool)
    for n in (500, 20_000):
        model = fitted(60, pool[:n], y[:n])
        rival = RidgeCV(np.logspace(-3, 2, 11)).fit(pool[model.rows_], y[model.rows_])
        assert model.score(pool, y) > max(rival.score(pool, y) - 0.1, 0.15)


@pytest.mark.parametrize("lam", [None, 0, 300])
def test_error_estimates_are_calibrated(lam):
    ratios, covered, gaps = [], [], []
    for seed in range(15):
        model = fitted(40, seed=seed, lam=lam)
        predicted, std = model.predict(X, return_std=True)
        ratios.append(model.rmse_ / np.sqrt(np.square(predicted - Y).mean()))
        covered.append(np.mean(np.abs(predicted - Y) < 1.645 * std))
        gaps.append(model.r2_ - model.score(X, Y))
    assert np.median(ratios) == pytest.approx(1, abs=0.15)
    assert 0.85 < np.mean(covered) < 0.95
    assert -0.2 < np.median(gaps) < 0.05  # The claimed R² errs on the low side.


def test_with_every_label_the_estimates_are_the_truth():
    model = fitted(len(X))
    assert model.rmse_ == pytest.approx(np.sqrt(np.square(model.predict(X) - Y).mean()))
    assert model.r2_ == pytest.approx(model.score(X, Y))


def test_a_twin_row_is_no_proof_of_exactness():
    twins = np.vstack([X[:6], X[:2], X[6:]]), np.concatenate([Y[:6], Y[:2], Y[6:]])
    model = gpuvol.VolumeRegressor(0).fit(*twins, labelled=range(8))
    assert model.rmse_ > 0.3 * Y.std()


def test_each_target_and_each_unit_gets_its_own_fit():
    both, alone = fitted(30, y=np.column_stack([Y, 1e200 * Y])), fitted(30)
    assert_allclose(both.rmse_, np.array([1, 1e200]) * alone.rmse_)
    assert_allclose(both.predict(X, return_std=True)[1][:, 0], alone.predict(X, return_std=True)[1])


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("lam", [None, 0])
def test_float32_shares(wrap, lam):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([2, 2, 2], 500)
    y = shares @ [1, 2, 3] + 0.1 * rng.normal(size=500)
    with pytest.warns(UserWarning, match="rank 3"):
        model = fitted(30, wrap(shares.astype(np.float32)), y, lam=lam)
    assert model.predict(wrap([[0.33] * 3])) == pytest.approx(2, abs=0.1)


def test_earlier_labels_and_excluded_rows():
    known, barred, asked = np.arange(0, 60, 3), np.arange(100, 1200), []
    model = gpuvol.VolumeRegressor(5, random_state=0)
    model.fit(X, lambda rows: asked.append(rows) or Y[rows], labelled=known, exclude=barred)
    assert_array_equal(asked, [model.rows_])
    assert (len(model.rows_), np.isin(known, model.rows_).all()) == (25, True)
    assert model.rows_.max() < 100
    assert (
        len(model.set_params(n_labels=999).fit(X, Y, labelled=known, exclude=barred).rows_) == 100
    )

    only = gpuvol.VolumeRegressor(0).fit(
        X, np.where(np.arange(1200) < 60, Y, np.nan), labelled=known
    )
    assert_array_equal(only.rows_, known)
    twice = gpuvol.VolumeRegressor(0).fit(
        X, [*Y[known] + 1, *Y[known] - 1], labelled=[*known, *known]
    )
    assert_allclose(twice.coef_, only.coef_)
    with pytest.raises(ValueError, match="twice"):
        only.fit(X, Y, labelled=[1, 1])
    with pytest.raises(ValueError, match="at least 1"):
        only.fit(X, Y)


@pytest.mark.filterwarnings("ignore:.*blank cell")
@pytest.mark.parametrize("copied", [True, False])
@pytest.mark.parametrize("refine", [False, True])
def test_any_home_gives_the_same_model(home, monkeypatch, copied, refine):
    monkeypatch.setattr(derived, "COPY_BYTES", copied << 20)
    pool = np.column_stack([X[:300], np.ones(300)])
    pool[[4, 77], 2] = np.nan
    model = fitted(20, home.put(pool), home.put(Y[:300]), refine=refine)
    expected = gpuvol.VolumeRegressor(0).fit(
        pd.DataFrame(pool[:, :8]), Y[:300], labelled=model.rows_
    )
    found = map(home.get, model.predict(home.put(pool), return_std=True))
    assert_allclose(list(found), expected.predict(pd.DataFrame(pool[:, :8]), return_std=True))
    assert model.coef_[8] == 0


@pytest.mark.parametrize("form", ["memory map", "dask", "sparse"])
def test_large_input_is_never_whole_in_memory(tmp_path, monkeypatch, form):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 1 << 20)
    sparse = scipy.sparse.random_array((100_000, 40), density=0.02, format="csr", random_state=0)
    np.save(tmp_path / "X.npy", sparse.toarray())
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    pool = {"memory map": mapped, "sparse": sparse}.get(form)
    pool = da.concatenate([da.from_array(mapped[:2000])] * 50) if pool is None else pool
    y = np.asarray(pool @ np.arange(40.0))
    fitted(60, pool[:9000], y[:9000])  # compiled before memory is traced
    tracemalloc.start()
    predicted = fitted(60, pool, y).predict(pool)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 2
    assert_allclose(predicted, y, atol=1e-8)


def test_after_a_one_hot_encoder():
    codes = np.random.default_rng(0).integers(0, 10, (500, 2))
    pipeline = make_pipeline(OneHotEncoder(drop="first"), gpuvol.VolumeRegressor(50))
    assert_allclose(
        pipeline.fit(codes, codes.sum(axis=1)).predict(codes), codes.sum(axis=1), atol=1e-8
    )


def test_refining_lowers_the_loss_where_the_truth_is_not_linear():
    pool = np.random.default_rng(0).normal(size=(800, 4))
    y = pool @ [1, 2, 3, 4] + 2 * np.abs(pool).sum(axis=1) - 9
    assert median_loss(15, pool, y, 3, refine=True) < 0.9 * median_loss(15, pool, y, 21)


def test_refined_rows_complement_earlier_ones():
    pool = np.random.default_rng(0).normal(size=(600, 2)) + np.repeat([[0, 0], [9, 9]], 300, axis=0)
    rows = gpuvol.refined_sample(pool, 4, keep=range(40), exclude=range(300, 400), rng=0)
    assert (np.diff(rows) > 0).all()
    assert rows.min() >= 400
    assert_array_equal(gpuvol.refined_sample(X, 12, rng=0), fitted(12, refine=True).rows_)
    with pytest.raises(ValueError, match="NaN in column 1"):
        gpuvol.refined_sample([[1, 2], [3, np.nan]], 1)


def test_past_its_limit_refining_says_that_it_draws_exactly(monkeypatch):
    monkeypatch.setattr(choose, "MAX_REFINED_LABELS", 20)
    with pytest.warns(UserWarning, match="exact volume sample"):
        assert_array_equal(fitted(21, refine=True).rows_, fitted(21).rows_)
