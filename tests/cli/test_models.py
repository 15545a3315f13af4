"""What `fit` says of its model, labels that people already have, and keeping the model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

RNG = np.random.default_rng(0)
POOL = pd.DataFrame(RNG.normal(size=(400, 6)).round(3), columns=list("abcdef"))
Y = (20 + 2 * POOL.a - POOL.b + RNG.normal(size=400)).round(2)


def fit(gpuvol_cli, labels, flags="", pool=POOL):
    pool.to_csv("pool.csv", index=False)
    pd.DataFrame({"row": range(len(labels)), "y": labels}).to_csv("labels.csv", index=False)
    result = gpuvol_cli("fit pool.csv --target y labels.csv --json", flags)
    return json.loads(result.out), result.err


def test_the_error_and_its_forecast(gpuvol_cli):
    report, said = fit(gpuvol_cli, Y[:30], "--interval --plot plot.png")
    assert report["rmse"] == pytest.approx(
        np.sqrt(np.square(Y - report["predictions"]).mean()), rel=0.3
    )
    assert [step["n_labels"] for step in report["forecast"]] == [60, 120]
    assert 0.7 < report["forecast"][1]["rmse"] < report["forecast"][0]["rmse"] < report["rmse"]
    assert 0.8 < Y.between(report["low"], report["high"]).mean() < 0.98
    assert (report["warnings"], "RMSE" in said) == ([], True)
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_one_outlying_row_does_not_make_a_good_model_weak(gpuvol_cli):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 2000))
    y, b[0] = 3 * a + b + rng.normal(size=2000), 40
    pd.DataFrame({"a": a, "b": b, "y": np.where(np.arange(2000) < 40, y, np.nan)}).to_csv(
        "outlying.csv", index=False
    )
    assert json.loads(gpuvol_cli("fit outlying.csv --target y --json").out)["better_than_mean"]


def test_labels_that_cannot_tell_say_so(gpuvol_cli):
    report, said = fit(gpuvol_cli, np.random.default_rng(2).normal(size=9))
    assert (report["better_than_mean"], "cannot tell" in said) == (None, True)
    report, said = fit(gpuvol_cli, np.zeros(20))
    assert (report["rmse"], "all equal" in said) == (None, True)


def test_a_label_or_two_for_each_level_is_no_false_alarm(gpuvol_cli):
    items = np.arange(400) % 41
    pool = pd.DataFrame({"item": [f"item {k}" for k in items], "a": POOL.a})
    report, said = fit(gpuvol_cli, (3 * POOL.b.to_numpy()[items] + POOL.c / 3)[:62], pool=pool)
    assert (report["better_than_mean"], "no better" in said) == (True, False)


def test_a_curve_is_suggested_fitted_and_saved(gpuvol_cli):
    y = POOL.a**2 - 1 + POOL.f.sample(frac=1, random_state=0).to_numpy() / 5
    assert "--nonlinear has" in fit(gpuvol_cli, y[:80])[1]
    assert "--nonlinear" not in fit(gpuvol_cli, Y[:80])[1]
    report, _ = fit(gpuvol_cli, y[:80], "--nonlinear --interval --save model.json")
    assert np.var(y - report["predictions"]) < 0.4 * y.var()
    again = json.loads(gpuvol_cli("predict model.json pool.csv --interval --json").out)
    for key in "predictions", "low", "high":
        assert_allclose(again[key], report[key], atol=1e-9)


def test_the_logarithm_is_suggested_fitted_and_saved(gpuvol_cli):
    y = np.exp(Y / 3 - 4)
    report, _ = fit(gpuvol_cli, y[:60])
    assert f"are {sum(own < 0 for own in report['predictions'])} negative" in report["warnings"][-1]
    report, _ = fit(gpuvol_cli, y[:60], "--log --interval --save model.json")
    assert 0.82 < y.between(report["low"], report["high"]).mean() < 0.98
    assert min(report["low"]) > 0
    assert_allclose(
        gpuvol_cli("predict model.json pool.csv").csv().prediction, report["predictions"]
    )
    Path("labels.csv").write_text("row,y\n3,1\n8,-2\n")
    gpuvol_cli("fit pool.csv labels.csv --target y --log", fails="row 8 is -2")


def test_evaluate_takes_vectors_with_their_labels(gpuvol_cli):
    np.savez("set.npz", X=POOL.to_numpy(np.float16), y=POOL.a**2)
    report = json.loads(gpuvol_cli("evaluate set.npz --sizes 60 --runs 3 --seed 0 --json").out)
    assert report["median_loss_ratio"]["nonlinear"][0] < 0.5
    assert report["median_loss_ratio"]["default fit"][0] >= 1


def test_a_weak_model_is_called_one(gpuvol_cli):
    assert "no better than the mean" in fit(gpuvol_cli, np.random.default_rng(1).normal(size=60))[1]
    assert "rough" in fit(gpuvol_cli, Y[:8])[1]
    assert fit(gpuvol_cli, Y[:1])[0]["rmse"] is None


@pytest.mark.parametrize("slips", [{7: 2200}, {7: 2200, 9: -900}, {3: 0.21}])
def test_a_mistyped_label_is_pointed_at(gpuvol_cli, slips):
    labels = Y[:40].copy()
    labels[list(slips)] = list(slips.values())
    report, said = fit(gpuvol_cli, labels)
    assert {own["row"]: own["label"] for own in report["mistyped"]} == slips
    assert f"row {min(slips)}" in said


def test_label_more_is_said_only_when_it_would_help(gpuvol_cli):
    redundant = POOL.assign(g=2 * POOL.a)
    assert "label more" not in fit(gpuvol_cli, Y[:40], "--lam 0", redundant)[1]
    rare = POOL.assign(g=(POOL.index > 300) * 1)
    assert "do not determine every coefficient" in fit(gpuvol_cli, Y[:40], "--lam 0", rare)[1]


def test_one_strong_column_among_many_levels_keeps_its_slope(gpuvol_cli):
    pool = pd.DataFrame({"area": POOL.a, "town": [f"t{k % 100}" for k in range(400)]})
    report, _ = fit(gpuvol_cli, 3 * POOL.a[:60], pool=pool)
    assert report["coefficients"]["area"] == pytest.approx(3, rel=0.02)


def test_a_partly_filled_target_counts_as_labels(gpuvol_cli):
    expected = fit(gpuvol_cli, Y[:390])[0]["predictions"]
    POOL.assign(y=Y[:390]).to_csv("pool.csv", index=False)
    assert_allclose(gpuvol_cli("fit pool.csv --target y").csv().prediction, expected)
    result = gpuvol_cli("select pool.csv --target y --size 25")
    assert (result.csv().row.tolist(), "390 rows already" in result.err) == (
        [*range(390, 400)],
        True,
    )
    assert len(gpuvol_cli("select pool.csv --target y --size 25 --ignore-pool-labels").csv()) == 25
    gpuvol_cli("fit pool.csv --target y --ignore-pool-labels", fails="no labels")
    POOL.assign(y=Y).to_csv("pool.csv", index=False)
    assert len(gpuvol_cli("select pool.csv --target y --size 25").csv()) == 25
    gpuvol_cli("fit pool.csv --target y", fails="partly filled")


def test_repeated_measurements_are_averaged_when_asked(gpuvol_cli):
    expected = fit(gpuvol_cli, Y[:20])[0]["predictions"]
    twice = pd.DataFrame({"row": [*range(20)] * 2, "y": [*Y[:20] - 1, *Y[:20] + 1]})
    twice.to_csv("labels.csv", index=False)
    gpuvol_cli("fit pool.csv labels.csv --target y", fails="--repeats")
    found = gpuvol_cli("fit pool.csv labels.csv --target y --repeats").csv()
    assert_allclose(found.prediction, expected)


@pytest.mark.parametrize("flags", ["", "--refine"])
def test_excluded_rows_are_never_chosen(gpuvol_cli, flags):
    POOL.to_csv("pool.csv", index=False)
    Path("first.csv").write_text("row,y\n390,1\n391,\n")
    Path("list.txt").write_text("392\n393\n")
    select = f"select pool.csv --target y --labelled first.csv {flags} --exclude"
    chosen = gpuvol_cli(select, "0-386,389 first.csv list.txt --size 7").csv()
    assert set(chosen.row) < {387, 388, *range(394, 400)}
    gpuvol_cli(select, "400 --size 3", fails="0 to 399")


def test_a_saved_model_predicts_for_any_table_with_its_columns(gpuvol_cli, frame):
    frame = frame.assign(id=[f"{k:05}" for k in range(120)], price=frame.price + Y[:120])
    frame.assign(price=frame.price[:30]).to_csv("pool.csv", index=False)
    plain = gpuvol_cli("fit pool.csv --target price --save model.json").out
    assert plain.startswith("row,prediction\n0,")
    first = gpuvol_cli("fit pool.csv --target price --save model.json --interval 80").csv()
    assert json.loads(Path("model.json").read_text())["version"] == 4

    new = frame[frame.columns[::-1]].drop(columns="price")[:9]
    new.assign(town=new.town.replace("Ely", "=Oban")).to_csv("new.csv", sep=";", index=False)
    result = gpuvol_cli("predict model.json new.csv --interval 80 --copy id town")
    assert_allclose(result.csv().iloc[:, :4], first[:9])
    assert "unseen category ('=Oban')" in result.err
    assert "00003" in result.out
    new.drop(columns="area").to_csv("new.csv", index=False)
    gpuvol_cli("predict model.json new.csv", fails="no column 'area'")


def test_columns_known_only_by_place_may_not_shift(gpuvol_cli):
    pd.concat([Y[:50], POOL], axis=1).to_csv("pool.csv", index=False, header=False)
    gpuvol_cli("fit pool.csv --target c1 --drop c7 --save model.json")
    POOL.to_csv("new.csv", index=False, header=False)
    gpuvol_cli("predict model.json new.csv", fails="no header")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 4', '"version": 99', "upgrade"),
        ("{", "", "not a whole"),
        ('"mean"', '"m"', "damaged"),
    ],
)
def test_a_bad_model_file_is_named(gpuvol_cli, old, new, message):
    fit(gpuvol_cli, Y[:20], "--save model.json")
    Path("model.json").write_text(Path("model.json").read_text().replace(old, new))
    gpuvol_cli("predict model.json pool.csv", fails=message)


def test_fit_says_that_it_does_not_use_a_gpu(gpuvol_cli):
    usual, said = fit(gpuvol_cli, Y[:30])
    assert "--backend" not in said
    report, said = fit(gpuvol_cli, Y[:30], "--backend cupy")
    assert "--backend cupy has no effect" in said
    assert report["predictions"] == usual["predictions"]
