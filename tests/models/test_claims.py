"""What the model says of itself is true, or comes with a warning. All pools are generated."""

import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol import VolumeRegressor


def true_rmse(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


def grouped_pool(spread_within):
    """Return 150 groups of 6 rows. Most of a label is its group's own effect."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(150), 6)
    X = rng.normal(size=(150, 12))[groups]
    X[:, :6] = np.sqrt(1 - spread_within**2) * X[:, :6] + spread_within * rng.normal(size=(900, 6))
    y = 0.5 * X[:, 0] + rng.normal(size=150)[groups] + 0.1 * rng.normal(size=900)
    return X, y, groups


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("spread_within", [0.05, 1], ids=["replicates", "varied"])
def test_the_error_is_that_on_new_groups(spread_within, nonlinear):
    X, y, groups = grouped_pool(spread_within)
    ratios = []
    coverages = []
    for seed in range(31):  # Eight groups say little, so single runs vary widely.
        model = VolumeRegressor(8, nonlinear=nonlinear, random_state=seed).fit(X, y, groups=groups)
        low, high = model.predict_interval(X)
        ratios.append(model.rmse_ / true_rmse(model, X, y))
        coverages.append(np.mean((low < y) & (y < high)))
    assert 1 / 1.5 < np.median(ratios) < 1.5
    assert np.mean(coverages) > 0.75


def test_the_advice_is_about_new_groups(gpuvol_cli):
    X, y, groups = grouped_pool(0.05)
    pd.DataFrame(X).add_prefix("x").assign(plate=groups).to_csv("pool.csv", index=False)
    sent = gpuvol_cli("select pool.csv --group plate --size 25 --target y --seed 0").csv()
    sent.assign(y=y[sent.row]).to_csv("labels.csv", index=False)
    sent.assign(y=y[sent.row]).drop(columns="gpuvol_group").to_csv("bare.csv", index=False)

    def report(words):
        return json.loads(gpuvol_cli("fit pool.csv --target y --json", words).out)

    assert "--nonlinear" in str(report("bare.csv --drop plate")["warnings"])
    honest = report("labels.csv")
    assert "--nonlinear" not in str(honest["warnings"])
    assert honest["r2"] < 0.5
    assert honest["forecast"][-1]["rmse"] > 0.75
    assert report("bare.csv --group plate")["rmse"] == honest["rmse"]


def test_one_group_says_nothing_of_the_error():
    X, y, groups = grouped_pool(1)
    model = VolumeRegressor(1, random_state=0).fit(X, y, groups=groups)
    assert np.isnan([model.rmse_, model.pool_mean_std_]).all()
    assert "one group says nothing" in str(model.summary())


RNG = np.random.default_rng(1)
POOL = pd.DataFrame(RNG.normal(size=(600, 3)).round(3), columns=["heat", "dose", "depth"])
NOISE = RNG.normal(size=600)
KM = RNG.uniform(1, 20, 600).round(1)


def test_labels_of_cheap_rows_get_a_warning_whose_cure_works():
    y = POOL.heat + 0.4 * KM + 0.3 * NOISE
    study = gpuvol.Study(POOL.assign(km=KM), costs="km", random_state=0)
    rows = study.select(budget=60)
    study.add_labels(rows, y[rows])
    with pytest.warns(UserWarning, match="cheap rows.*Study's numeric='km'"):
        assert true_rmse(study.fit(), POOL, y) > 3
    with pytest.warns(UserWarning, match="cheap rows.*add the costs"):
        VolumeRegressor().fit(POOL, y, costs=KM, budget=60)

    with pytest.warns(UserWarning, match="has 'km' as high as most of the pool") as caught:
        cured = VolumeRegressor(0).fit(POOL.assign(km=KM), y, labelled=rows, costs=KM, budget=0)
    assert len(caught) == 1
    assert true_rmse(cured, POOL.assign(km=KM), y) < 1.5 * cured.rmse_


@pytest.mark.filterwarnings("ignore:.*blank cells, made a category")
@pytest.mark.parametrize("other", [3 * NOISE, np.where(NOISE > 0, "up", "down")])
def test_a_column_that_the_pool_lacks_gets_a_warning(other):
    pool = POOL.assign(other=pd.Series(other[:80]))
    with pytest.warns(UserWarning, match="rows have 'other', and most of the pool does not"):
        VolumeRegressor(0).fit(pool, POOL.heat + NOISE, labelled=range(40))


def test_labels_from_one_end_of_a_column_get_a_warning():
    with pytest.warns(UserWarning, match="'dose' as low as"):
        VolumeRegressor(0).fit(POOL, NOISE, labelled=POOL.dose.nlargest(30).index)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_bound_is_a_measurement(gpuvol_cli, ending):
    cells = [f"{value:.2f}" for value in POOL.heat[:20]] + [">10", "< 0.5", "<LOD", "TODO"]
    POOL[:30].assign(y=pd.Series(cells)).to_csv("pool.csv", index=False)
    assert gpuvol_cli("select pool.csv --target y --size 7").csv().row.tolist() == [*range(23, 30)]

    Path("labels.csv").write_text("row,y\n20,12\n25,≥7\n26,\n")
    with pytest.warns(UserWarning, match="1 cell with no number, taken as blank: 'TODO'"):
        study = gpuvol.Study("pool.csv", "y")
    with pytest.warns(UserWarning, match="too few of the pool's cells|gave way"):
        study.read_labels("labels.csv")
    assert_array_equal(study.labelled_rows, [*range(23), 25])
    with pytest.warns(UserWarning, match="bound|mistyped") as caught:
        model = study.fit(lam=0)
    assert "3 rows gave only a bound ('< 0.5', '<LOD', '≥7')" in str(caught[-1].message)
    labels = [*POOL.heat[:20].round(2), 12, 0.5, 7]
    expected = VolumeRegressor(0, lam=0).fit(POOL[:30], labels, labelled=[*range(22), 25])
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)

    study.write_labels(f"all.{ending}", [20, 21, 25, 26])
    read = pd.read_csv if ending == "csv" else lambda path: pd.read_excel(path, engine="calamine")
    assert read(f"all.{ending}").y.tolist()[1:3] == ["< 0.5", "≥7"]


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_a_log_fit_stays_within_reason_and_so_does_its_error():
    X = np.random.default_rng(2).normal(size=(2000, 4))
    y = 100 / (1 + np.exp(2 - X[:, 0] - 0.5 * X[:, 1] - 1.2 * np.resize(NOISE, 2000)))
    models = [VolumeRegressor(100, log_target=True, random_state=k).fit(X, y) for k in range(5)]
    assert max(model.predict([[30, 0, 0, 0]])[0] for model in models) < 200
    assert 0.8 < np.median([model.rmse_ / true_rmse(model, X, y) for model in models]) < 1.4
    assert VolumeRegressor(100, lam=0, log_target=True).fit(X, y).predict([[30, 0, 0, 0]]) > 1e6


def test_the_logarithm_is_advised_by_target_and_only_where_it_is_better(gpuvol_cli):
    targets = {
        "potency": np.exp(1.2 * POOL.heat + 0.2 * NOISE),
        "shift": 2 * POOL.dose + 0.2 * NOISE,
    }
    targets["size"] = targets["shift"] - targets["shift"][:150].min() + 0.01
    POOL.assign(**{name: y[:150] for name, y in targets.items()}).to_csv("pool.csv", index=False)
    words = "fit pool.csv --target potency --target shift --target size --json"

    def advice(flags):
        reports = json.loads(gpuvol_cli(words, flags).out)["targets"]
        return [[text for text in report["warnings"] if "--log" in text] for report in reports]

    potency, shift, size = advice("")
    assert "--log-target 'potency' has" in potency[0]
    assert shift == size == []
    potency, _, size = advice("--log-target potency --log-target size --save model.json")
    assert potency == []
    assert "a fit without --log-target 'size'" in size[0]
    assert gpuvol.load_model("model.json").log_target == ["potency", "size"]
    gpuvol_cli(words, "--log", fails="under 'shift'")
    gpuvol_cli(words, "--log-target mass", fails="one of the targets")


def test_sparse_variants_are_not_refined():
    rng = np.random.default_rng(3)
    X = (rng.random((1000, 300)) < 4 / 300).astype(float)
    with pytest.warns(UserWarning, match="little in common.*exact volume sample"):
        rows = gpuvol.Study(X, random_state=0).select(40, refine=True)
    assert_array_equal(rows, gpuvol.Study(X, random_state=0).select(40))


def test_the_nonlinear_model_keeps_what_the_linear_one_finds_in_spectra():
    """The signal lies in a faint band, under a baseline that varies a thousand times as much."""
    rng = np.random.default_rng(4)
    bands = np.exp(-0.5 * ((np.linspace(0, 1, 80) - np.linspace(0.1, 0.9, 8)[:, None]) / 0.08) ** 2)
    amounts = rng.normal(size=(400, 8))
    X = rng.lognormal(size=(400, 1)) + 0.05 * amounts @ bands + 1e-4 * rng.normal(size=(400, 80))
    y = amounts[:, 2] - amounts[:, 3] + 0.5 * rng.normal(size=400)
    losses = []
    for seed in range(8):
        linear = VolumeRegressor(20, preprocess=False, random_state=seed).fit(X, y)
        curved = VolumeRegressor(20, nonlinear=True, preprocess=False, random_state=seed).fit(X, y)
        losses.append(linear.score(X, y) - curved.score(X, y))
    assert np.mean(losses) < 0.02


@pytest.mark.parametrize("options", [{}, {"lam": 1}, {"nonlinear": True}, {"log_target": True}])
def test_the_pools_mean_has_the_labels_where_there_are_any(frame, tmp_path, options):
    X = frame.drop(columns="price")
    y = frame.price.to_numpy() + 300 * NOISE[:120]
    model = VolumeRegressor(30, random_state=0, **options).fit(X, y)
    best_guesses = model.predict(X)
    best_guesses[model.rows_] = y[model.rows_]
    assert model.pool_mean_ == pytest.approx(best_guesses.mean(), rel=1e-12)
    low, high = model.summary().to_dict()["pool_mean_interval"]
    assert high - low == pytest.approx(2 * 1.645 * model.pool_mean_std_)

    model.save(tmp_path / "model.json")
    for copy in gpuvol.load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert (copy.pool_mean_, copy.pool_mean_std_) == (model.pool_mean_, model.pool_mean_std_)
    whole = VolumeRegressor(120, **options).fit(X, y)
    assert (whole.pool_mean_, whole.pool_mean_std_) == (pytest.approx(y.mean()), 0)


def test_the_means_interval_holds_the_truth():
    X = POOL.to_numpy()
    y = X @ [1, 2, 0] + 0.5 * X[:, 0] ** 2 + NOISE
    models = [VolumeRegressor(25, random_state=seed).fit(X, y) for seed in range(200)]
    holds = [abs(model.pool_mean_ - y.mean()) < 1.645 * model.pool_mean_std_ for model in models]
    assert 0.85 <= np.mean(holds) <= 0.95


def test_the_pools_mean_is_unbiased_at_lam_0():
    """Every set of four rows is fitted, and weighted by its probability."""
    x = np.array([[0.0], [1], [2], [4], [7], [12], [20]])
    y = np.sqrt(x[:, 0])
    sampler = gpuvol.VolumeSampler(gpuvol.design_matrix(x).X)
    subsets = [list(rows) for rows in itertools.combinations(range(7), 4)]
    means = [VolumeRegressor(0, lam=0).fit(x, y, labelled=rows).pool_mean_ for rows in subsets]
    probabilities = np.exp([sampler.log_prob(rows) for rows in subsets])
    assert probabilities @ means == pytest.approx(y.mean(), abs=1e-12)
    assert np.mean(means) != pytest.approx(y.mean(), abs=0.01)


def test_repeated_scans_do_not_make_the_curve_swing():
    """Each of 300 samples is scanned twice, and both scans have its one noisy label."""
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(300, 2))
    X = np.repeat(samples, 2, axis=0) + 1e-3 * rng.normal(size=(600, 2))
    y = np.repeat(samples[:, 0] + 0.5 * rng.normal(size=300), 2)
    rows = np.append(np.arange(100), np.arange(100, 200, 2))
    errors = []
    for nonlinear in False, True:
        model = VolumeRegressor(0, nonlinear=nonlinear).fit(X, y, labelled=rows)
        errors.append(true_rmse(model, X[200:], y[200:]))
    assert errors[1] < 1.25 * errors[0]
