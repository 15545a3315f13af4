"""What held-out labels say: errors, ranges, rates and subgroups. Pools are generated."""

import json
import pickle
from math import sqrt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvol
from gpuvol import VolumeRegressor
from gpuvol.models.features import Features
from gpuvol.models.fitting import TrainingSet
from gpuvol.models.model import ModelOptions
from tests.models.test_claims import grouped_pool, true_rmse

WILSON_50 = 1.645**2 / (50 + 1.645**2)  # the largest rate that 50 labels may fail to show


def study_of(pool, y, size, seed=0):
    study = gpuvol.Study(pool, "y", random_state=seed)
    rows = study.select(size)
    study.add_labels(rows, np.asarray(y)[rows])
    return study


def skewed_scores(seed):
    """Return twelve older models' scores on 600 items, and a new one's. Most are near 0."""
    rng = np.random.default_rng(seed)
    scores = 1 / (1 + np.exp(-3 * (rng.normal(size=(600, 1)) + rng.normal(size=(600, 13)) - 2)))
    return scores[:, 1:], scores[:, 0]


def test_a_group_is_held_out_whole():
    X, y, groups = grouped_pool(1)
    pool = Features.from_design(gpuvol.design_matrix(X), "numpy").summary

    def held_out(labels):
        training = TrainingSet(X[:72], labels, pool, ModelOptions(), groups[:72])
        return training.held_out().predictions

    before = held_out(y[:72])
    after = held_out(y[:72] + 5 * (np.arange(72) == 0))
    assert_allclose(after[:6], before[:6])
    assert not np.isclose(after[6:12], before[6:12]).any()


def test_one_group_that_is_the_whole_pool_has_its_true_error():
    X, y, _ = grouped_pool(1)
    model = VolumeRegressor(1).fit(X[:40], y[:40], groups=np.zeros(40))
    rmse = true_rmse(model, X[:40], y[:40])
    assert model.summary().to_dict()["rmse_interval"] == pytest.approx([rmse, rmse])


def test_claims_on_skewed_scores():
    runs = []
    for seed in range(25):
        X, y = skewed_scores(seed)
        model = VolumeRegressor(60, random_state=seed).fit(X, y)
        claims = model._fitted.targets[0].claims
        low, high = claims.rmse_interval
        runs.append(
            {
                "excess of R²": model.r2_ - model.score(X, y),
                "range holds": low < true_rmse(model, X, y) < high < 4 * low,
                "mean holds": claims.mean.interval[0] < y.mean() < claims.mean.interval[1],
                "squared error": (model.pool_mean_ - y.mean()) ** 2 / (y.var() / 60),
            }
        )
    means = pd.DataFrame(runs).mean()
    assert means["excess of R²"] < 0.05
    assert means["range holds"] >= 0.8
    assert means["mean holds"] >= 0.8
    assert means["squared error"] < 1  # That is the plain mean's, of as many random rows.


def test_outlying_rows_count_only_for_the_rows_that_they_stand_for():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(8, 12, 20) * rng.choice([-1, 1], 20), rng.normal(size=1980))
    y = x + np.where(np.arange(2000) < 20, 3, 1) * rng.normal(size=2000)
    model = VolumeRegressor(0).fit(x[:, None], y, labelled=np.arange(80))
    assert true_rmse(model, x[:80, None], y[:80]) > 1.5
    assert model.rmse_ == pytest.approx(true_rmse(model, x[:, None], y), rel=0.2)


def test_one_far_label_does_not_pass_for_explained_variance():
    X = np.random.default_rng(0).normal(size=(500, 3))
    y = np.where(np.arange(500) % 50 == 7, 40, 0) + np.sin(np.arange(500))
    assert VolumeRegressor(0).fit(X, y, labelled=np.arange(50)).r2_ < 0.15


@pytest.mark.parametrize("lam", [None, 0])
def test_a_rate_has_an_interval_when_all_labels_agree(lam):
    X = np.random.default_rng(0).normal(size=(2000, 3))
    report = study_of(X, np.ones(2000), 50).fit(lam=lam).summary().to_dict()
    assert report["pool_mean_interval"] == pytest.approx([1 - 0.975 * WILSON_50, 1])


def test_a_predictor_that_missed_no_label_may_miss_other_rows():
    X = np.random.default_rng(0).integers(2, size=(2000, 3))
    report = study_of(X, X[:, 0], 50).fit().summary().to_dict()
    assert np.ptp(report["pool_mean_interval"]) == pytest.approx(2 * 0.975 * WILSON_50)
    assert report["rmse_interval"][1] == pytest.approx(sqrt(0.975 * WILSON_50))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_passes_and_fails_stay_within_0_and_1(nonlinear):
    X = np.random.default_rng(0).normal(size=(600, 2))
    passed = (X[:, 0] > 0) ^ (np.arange(600) == X[:40, 0].argmax())
    model = VolumeRegressor(0, nonlinear=nonlinear).fit(X, passed, labelled=np.arange(40))
    values = np.array([model.predict(X), *model.predict_interval(X)])
    assert (values.min(), values.max()) == (0, 1)


@pytest.mark.parametrize(("scale", "n_mistyped"), [(1, 0), (3, 1)])
def test_a_surprising_pass_or_fail_is_not_called_mistyped(scale, n_mistyped):
    X = np.random.default_rng(0).normal(size=(600, 2))
    X[:, 0] = X[:, 0] > 0
    labels = scale * np.where(np.arange(600) == 5, 1 - X[:, 0], X[:, 0])
    model = VolumeRegressor(0).fit(X, labels, labelled=np.arange(40))
    assert len(model.summary().to_dict()["mistyped"]) == n_mistyped


@pytest.mark.filterwarnings("ignore:.*negative prediction")
@pytest.mark.parametrize(("scale", "top"), [(1, 1), (100, 100), (7, None), (1e-3, None)])
def test_only_what_looks_like_a_score_is_held_within_limits(scale, top):
    X, y = skewed_scores(0)
    model = VolumeRegressor(100, random_state=0).fit(X, scale * y)
    low, high = model.predict_interval(X)
    assert (low.min() == 0) == (top is not None)
    assert high.max() <= (top or np.inf)
    assert any("look like scores" in note for note in model.notes_) == (top is not None)


def regions():
    rng = np.random.default_rng(0)
    region = rng.choice(["east", "north", "west"], 900)
    pool = pd.DataFrame({"size": rng.normal(size=900) + (region == "west"), "region": region})
    return pool, 3 * pool["size"] + 2 * (region == "north") + rng.normal(size=900)


@pytest.mark.parametrize("drop", [[], ["region"]], ids=["a feature", "no feature"])
def test_subgroups_intervals_hold_and_beat_their_own_labels(drop):
    pool, y = regions()
    holds, widths = [], []
    for seed in range(12):
        model = study_of(pool.drop(columns=drop), y, 45, seed).fit(by=pool.region)
        for entry in model.summary().to_dict()["means_by"]:
            labels = y[pool.region == entry["value"]]
            low, high = entry["interval"]
            assert entry["n_rows"] == len(labels)
            holds.append(low < labels.mean() < high)
            widths.append((high - low) / (2 * 1.645 * labels.std() / sqrt(entry["n_labels"])))
    assert np.mean(holds) >= 0.85
    assert np.median(widths) < 0.5


def test_subgroups_in_the_command_and_in_files(gpuvol_cli):
    pool, y = regions()
    pool.loc[:2, "region"] = "isle"
    pool.loc[890:, "region"] = "lake"
    pool.loc[10:40, "region"] = None
    pool.assign(y=y[:60]).to_csv("pool.csv", index=False)
    words = "fit pool.csv --target y --by region"
    assert "(10 rows, no label, so a guess)" in gpuvol_cli(words, "--save model.json").err
    entries = json.loads(gpuvol_cli(words, "--json").out)["means_by"]
    by_value = {entry["value"]: entry for entry in entries}
    assert set(by_value) == {"east", "north", "west", "isle", "lake", None}
    assert by_value["isle"]["interval"] == pytest.approx([y[:3].mean()] * 2)
    assert by_value["lake"]["n_labels"] == 0
    model = gpuvol.load_model("model.json")
    for copy in model, pickle.loads(pickle.dumps(model)):
        assert copy.summary().to_dict()["means_by"] == entries
    assert "no mean for 1 value" in gpuvol_cli(words, "--missing drop").err
    gpuvol_cli("fit pool.csv --target y --by county", fails="county")


def test_subgroups_may_be_given_as_values_but_not_too_many():
    X = np.random.default_rng(0).normal(size=(1200, 2))
    study = study_of(X, X @ [1, 2], 10)
    entries = study.fit(by=np.arange(1200) % 2).summary().to_dict()["means_by"]
    assert [entry["value"] for entry in entries] == [0, 1]
    assert_allclose([entry["mean"] for entry in entries], (X @ [1, 2]).reshape(-1, 2).mean(axis=0))
    for by, expected in [
        (np.resize([10, 2, 1], 1200), [1, 2, 10]),
        (pd.cut(np.arange(1200), [-1, 99, 1000, 1200]), ["(-1, 99]", "(99, 1000]", "(1000, 1200]"]),
        (pd.to_datetime(["2024-03-01", "2024-01-05"] * 600), ["2024-01-05", "2024-03-01"]),
    ]:
        entries = study.fit(by=pd.Series(by)).summary().to_dict()["means_by"]
        assert [entry["value"] for entry in entries] == expected
    with pytest.raises(ValueError, match=r"1,200 values.*classes"):
        study.fit(by=np.arange(1200))


def test_a_level_with_no_label_gets_intervals_that_hold():
    sites = np.repeat(np.arange(120), 10)
    pool = pd.DataFrame({"site": [f"s{site}" for site in sites]})
    shares = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=120)[sites] + 0.3 * rng.normal(size=1200)
        model = VolumeRegressor(70, random_state=seed).fit(pool, y)
        low, high = model.predict_interval(pool)
        shares.append(((low < y) & (y < high))[~np.isin(sites, sites[model.rows_])].mean())
    assert 0.8 < np.mean(shares) < 0.98


@pytest.mark.parametrize("seed", range(4))
def test_rows_intervals_are_as_wide_as_the_measured_error(seed):
    X, y, groups = grouped_pool(1)
    model = VolumeRegressor(12, random_state=seed).fit(X, y, groups=groups)
    predictions, errors = model.predict(X, return_std=True)
    errors[model.rows_] = (predictions - y)[model.rows_]
    assert 0.999 < np.sqrt(np.mean(errors**2)) / model.rmse_ < 1.3


def test_a_feature_with_a_best_value_in_mid_range_ranks_first():
    rng = np.random.default_rng(0)
    pool = pd.DataFrame({"stir": rng.uniform(0, 1, 500), "ph": rng.uniform(5, 9, 500)})
    y = pool.stir - (pool.ph - 7) ** 2 + 0.05 * rng.normal(size=500)
    summary = study_of(pool, y, 60).fit(nonlinear=True).summary()
    expected = {"stir": pool.stir.std(), "ph": np.square(pool.ph - 7).std()}
    assert summary.to_dict()["effects"] == pytest.approx(expected, rel=0.15)
    assert str(summary).index("ph") < str(summary).index("stir")
