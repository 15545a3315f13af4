"""Each kind of column, the nonlinear model and the log target. All data is generated."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare
from sklearn.linear_model import RidgeCV
from sklearn.utils.estimator_checks import check_estimator

import gpuvol
from gpuvol.evaluation.generated import generated_embeddings, generated_labels


def fitted(size, X, y, seed=0, **options):
    return gpuvol.VolumeRegressor(size, random_state=seed, **options).fit(X, y)


def covered(model, X, y):
    values, spreads = model.predict(X, return_std=True)
    return np.abs(values - y) < 1.645 * spreads


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def test_many_quantities_of_which_few_matter():
    X = normal(3000, 200)
    y = X[:, :4] @ [3, -2, 2, 1] + normal(3000, seed=1)
    models = [fitted(100, X, y, seed) for seed in range(3)]
    assert np.median([model.score(X, y) for model in models]) > 0.75
    assert "separate quantities" in models[0].notes_[-1]


def test_a_vector_alone_or_in_a_table():
    X = generated_embeddings(1500, 96)
    y = np.linalg.svd(X - X.mean(axis=0), False)[0][:, :8] @ normal(8) * 15 + normal(1500) / 2
    alone = fitted(40, X, y)
    assert "one vector" in alone.notes_[-1]
    rival = RidgeCV(np.logspace(-4, 4, 17)).fit(X[:40], y[:40]).score(X, y)
    assert alone.score(X, y) > rival
    table = pd.DataFrame({"v": list(X), "x": normal(1500, seed=2), "kind": list("abc") * 500})
    assert fitted(40, table, y).score(table, y) > alone.score(X, y) - 0.15


def test_few_labels_are_a_volume_sample_of_the_leading_components():
    X = normal(7, 4)
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    leading = np.linalg.svd(standard)[0][:, 0]
    pairs = list(itertools.combinations(range(7), 2))
    drawn = [tuple(fitted(2, X, X[:, 0], seed).rows_) for seed in range(500)]
    counts = np.array([drawn.count(pair) for pair in pairs])
    volumes = np.array([(leading[a] - leading[b]) ** 2 for a, b in pairs])
    assert chisquare(counts, 500 * volumes / volumes.sum()).pvalue > 1e-3
    assert chisquare(counts).pvalue < 1e-9


@pytest.mark.filterwarnings("ignore:.*negative")
@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_names_of_levels_change_no_prediction(nonlinear):
    codes = np.random.default_rng(0).integers(0, 8, 400)
    table = pd.DataFrame({"x": normal(400), "level": np.array(list("abcdefgh"))[codes]})
    renamed = table.assign(level=np.array(list("zyxwvuts"))[codes])
    y = table.x + normal(8)[codes] + 0.3 * normal(400, seed=1)
    model = gpuvol.VolumeRegressor(0, nonlinear=nonlinear)
    found = [
        model.fit(own, y, labelled=range(12)).predict(own, return_std=True)
        for own in (table, renamed)
    ]
    assert_allclose(*found, atol=1e-6)


def test_a_second_round_is_never_refused():
    pool = pd.DataFrame({"a": normal(1000), "town": [f"t{k // 50}" for k in range(1000)]})
    model = gpuvol.VolumeRegressor(10, random_state=0)
    model.fit(pool, normal(1000, seed=1), labelled=range(50), exclude=range(900, 1000))
    assert (len(model.rows_), model.rows_.max() < 900) == (60, True)


def test_equal_labels_say_nothing_of_the_error():
    model = fitted(20, X := normal(200, 3), np.zeros(200))
    assert np.isnan([model.rmse_, model.r2_, *model.predict(X, return_std=True)[1]]).all()


def test_twins_beyond_the_rank_are_no_proof_of_exactness():
    for seed in range(10):
        kinds, which = normal(14, 8, seed=seed), np.arange(1000) % 14
        X, y = kinds[which], (kinds[:, 0] + normal(14, seed=99))[which]
        model = fitted(10, X, y, seed)
        assert model.rmse_ > 0.1 * np.sqrt(np.square(model.predict(X) - y).mean())


def test_an_unseen_level_is_as_uncertain_as_the_others_are_varied():
    codes = np.array(list(itertools.product(range(100), range(8))))
    pool = pd.DataFrame({"at": [f"p{k}" for k in codes[:, 0]], "to": list("abcdefgh") * 100})
    y, shares = normal(100)[codes[:, 0]] + 0.3 * normal(800, seed=1), []
    for seed in range(3):
        model = fitted(70, pool, y, seed)
        shares.append(covered(model, pool, y)[~np.isin(codes[:, 0], codes[model.rows_, 0])].mean())
    assert 0.8 < np.median(shares) < 0.98


def test_refining_treats_equally_common_levels_alike():
    pool = pd.DataFrame(itertools.product("abcdefghijkl", "wxyz", "pqrs", [1, 2, 3]))
    counts = pool[0][fitted(12, pool, normal(len(pool)), refine=True).rows_].value_counts()
    assert (counts.max() <= 4, len(counts) >= 8) == (True, True)


CURVED_X = normal(1500, 3)
CURVED_Y = np.sin(2 * CURVED_X[:, 0]) + CURVED_X[:, 1] ** 2 + 0.2 * normal(1500, seed=1)


def test_the_nonlinear_model_follows_a_curve_and_knows_its_error():
    X, y = CURVED_X, CURVED_Y
    model = fitted(120, X, y, nonlinear=True)
    assert model.score(X, y) > 0.85 > 0.3 > fitted(120, X, y).score(X, y)
    assert model.r2_ == pytest.approx(model.score(X, y), abs=0.07)
    assert 0.85 < covered(model, X, y).mean() < 0.98
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_the_nonlinear_model_loses_little_on_a_plane():
    y = generated_labels(CURVED_X)
    linear, curved = (fitted(40, CURVED_X, y, nonlinear=own) for own in (False, True))
    assert curved.score(CURVED_X, y) > linear.score(CURVED_X, y) - 0.05


def test_the_nonlinear_model_in_any_home(home):
    X, y = CURVED_X[:300], CURVED_Y[:300]
    model = gpuvol.VolumeRegressor(0, nonlinear=True)
    expected = model.fit(X, y, labelled=range(40)).predict(X, return_std=True)
    for own in home.put(X), scipy.sparse.csr_array(X):
        found = model.fit(own, y, labelled=range(40)).predict(own, return_std=True)
        found = found if scipy.sparse.issparse(own) else list(map(home.get, found))
        assert_allclose(found, expected, atol=1e-7)


def test_the_nonlinear_model_predicts_in_pieces():
    model, many = fitted(200, CURVED_X, CURVED_Y, nonlinear=True), normal(100_000, 3)
    tracemalloc.start()
    model.predict(many, return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200 * len(many) / 2


def test_the_nonlinear_model_refuses_before_asking_for_labels():
    with pytest.raises(ValueError, match="at most 2,000 labels, and these are 2,001"):
        gpuvol.VolumeRegressor(1, nonlinear=True).fit(
            normal(3000, 2), pytest.fail, labelled=range(2000)
        )
    with pytest.raises(ValueError, match="leave it out"):
        fitted(9, CURVED_X, CURVED_Y, nonlinear=True, lam=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_accepts_the_nonlinear_model():
    check_estimator(gpuvol.VolumeRegressor(nonlinear=True, random_state=0))


SKEWED_Y = np.exp(3 + CURVED_X @ [0.6, 0.3, 0] + 0.3 * normal(1500, seed=1))


def test_a_log_target_answers_in_the_original_units():
    model = fitted(100, CURVED_X, SKEWED_Y, log_target=True)
    values = model.predict(CURVED_X)
    assert_allclose([model.intercept_, *model.coef_], [3, 0.6, 0.3, 0], atol=0.1)
    medians = np.exp(model.intercept_ + CURVED_X @ model.coef_)
    in_range = medians < SKEWED_Y[model.rows_].max()
    assert (values / medians)[in_range] == pytest.approx(np.exp(0.3**2 / 2), rel=0.02)
    others = [gpuvol.VolumeRegressor(100, log_target=True, random_state=k) for k in range(9)]
    rmse = np.median([other.fit(CURVED_X, SKEWED_Y).rmse_ for other in others])
    assert rmse == pytest.approx(np.sqrt(np.exp(6 + 0.09 + 0.9) * np.expm1(0.09)), rel=0.2)
    assert 0.85 < covered(model, CURVED_X, SKEWED_Y).mean() < 0.96


def test_a_label_with_no_logarithm_is_named():
    y = np.where(np.arange(1500) == 7, 0, SKEWED_Y)
    with pytest.raises(ValueError, match="row 7 is 0"):
        gpuvol.VolumeRegressor(0, log_target=True).fit(CURVED_X, y, labelled=range(5, 20))


def test_negative_predictions_of_a_positive_target_are_counted():
    model = fitted(60, CURVED_X, SKEWED_Y)
    count = np.count_nonzero(CURVED_X @ model.coef_ + model.intercept_ < 0)
    with pytest.warns(UserWarning, match=f"are {count} negative predictions; read"):
        model.predict(CURVED_X)
