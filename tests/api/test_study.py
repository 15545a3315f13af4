"""A study from Python, alone and in turn with the commands."""

import json
import pickle
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.models.features import Features
from gpuvol.rounds import pool as pools

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3)).round(3)
Y = (X @ [3, -2, 1] + 0.3 * RNG.normal(size=200)).round(4)
POOL = pd.DataFrame(X, columns=["heat", "dose", "depth"])
WIDE = RNG.normal(size=(200, 40)).astype(np.float32)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fill(path, count=None, **targets):
    table = pd.read_csv(path)
    for name, values in targets.items():
        table[name] = pd.Series(values[table.row[:count]])
    table.to_csv(path, index=False)


def labelled_study(pool=POOL, size=30, **options):
    study = gpuvol.Study(pool, "y", random_state=0, **options)
    rows = study.select(size)
    study.add_labels(rows, Y[rows])
    return study


def state_of(study):
    return repr(study), study.labelled_rows.tolist(), study.pending_rows.tolist(), study.notes


@pytest.mark.parametrize("flags", [{}, {"refine": True}, {"ordered": True}, {"lam": 2}])
def test_the_first_round_is_that_of_the_command(gpuvol_cli, frame, flags):
    frame.drop(columns="price").to_csv("pool.csv", index=False)
    words = [f"--{name}" if value is True else f"--{name} {value}" for name, value in flags.items()]
    expected = gpuvol_cli("select pool.csv --size 9 --target price --seed 4", *words).csv().row
    for pool in "pool.csv", Path("pool.csv"), frame:
        assert_array_equal(gpuvol.Study(pool, "price", random_state=4).select(9, **flags), expected)


@pytest.mark.parametrize("size", [10, 60])
def test_any_matrix_gives_the_commands_rows_and_files(gpuvol_cli, size):
    import dask.array as da

    np.save("pool.npy", WIDE)
    expected = gpuvol_cli(f"select pool.npy --size {size} --seed 4").csv().row
    on_dask = da.from_array(WIDE, (70, 40))
    for pool in WIDE, "pool.npy", scipy.sparse.csr_array(WIDE), on_dask:
        study = gpuvol.Study(pool, random_state=4)
        rows = study.select(size)
        if pool is not on_dask:
            assert_array_equal(rows, expected)
        study.write_labels("round.csv", force=True)
        fill("round.csv", label=Y)
        study.read_labels("round.csv")
        report = json.loads(gpuvol_cli("fit pool.npy round.csv --target label --json").out)
        assert_allclose(study.fit().predict(pool), report["predictions"], atol=1e-4)


def test_two_rounds_on_any_device(home):
    study = gpuvol.Study(home.put(WIDE), random_state=1)
    on_host = gpuvol.Study(WIDE, random_state=1)
    for size in 12, 8:
        rows = study.select(size)
        study.add_labels(home.put(rows), home.put(Y[rows]))
        on_host.add_labels(rows, Y[rows])
    assert len(study.labelled_rows) == 20
    study.write_labels("round.csv")
    on_host.read_labels("round.csv")
    intervals = study.fit().predict_interval(home.put(WIDE))
    assert_allclose([*map(home.get, intervals)], on_host.fit().predict_interval(WIDE), atol=1e-4)


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_rounds_alternate_with_the_commands(gpuvol_cli, ending):
    POOL.to_csv("pool.csv", index=False)
    first = labelled_study("pool.csv", 10)
    first.write_labels(f"first.{ending}")
    gpuvol_cli(f"select pool.csv --size 8 --labelled first.{ending} --seed 0 -o second.csv")
    fill("second.csv", 5, y=Y)

    study = gpuvol.Study("pool.csv")
    study.read_labels(f"first.{ending}", "second.csv")
    second = pd.read_csv("second.csv").row
    assert_array_equal(study.labelled_rows, np.union1d(first.labelled_rows, second[:5]))
    assert_array_equal(study.pending_rows, second[5:])
    assert not set(study.select(150)) & {*first.labelled_rows, *second}

    model = study.fit()
    words = f"fit pool.csv first.{ending} second.csv --target y --json --interval 80"
    report = json.loads(gpuvol_cli(words).out)
    assert_allclose(model.predict(POOL), report.pop("predictions"))
    assert_allclose(model.predict_interval(POOL, 0.8), [report.pop("low"), report.pop("high")])
    del report["notes"]
    assert model.summary().to_dict() == report


def test_the_pool_is_encoded_once(monkeypatch):
    calls = []

    def counted(function):
        return lambda *args, **kwargs: calls.append(function) or function(*args, **kwargs)

    monkeypatch.setattr(pools, "build_design", counted(pools.build_design))
    monkeypatch.setattr(Features, "from_matrix", counted(Features.from_matrix))
    mostly_blank = POOL.assign(rare=POOL.dose.where(POOL.index % 3 == 0))
    for pool in mostly_blank, X:
        study = labelled_study(pool)
        study.fit()
        rows = study.select(10)
        study.add_labels(rows, Y[rows])
        study.fit(nonlinear=True)
    assert len(calls) == 2


def test_an_outcome_that_the_labels_reveal_is_left_out():
    study = gpuvol.Study(POOL.assign(other=pd.Series(2 * Y[:30])), "y")
    study.exclude(study.select(5))
    study.add_labels(np.arange(30), Y[:30])
    with pytest.warns(UserWarning, match="other: left out.*Study's numeric= keeps it"):
        assert study.fit().feature_names_ == ["heat", "dose", "depth"]


def test_labels_in_the_pool_count():
    pool = POOL.assign(y=pd.Series(Y[:20]))
    study = gpuvol.Study(pool, "y")
    assert_array_equal(study.labelled_rows, np.arange(20))
    assert_array_equal(study.fit().rows_, np.arange(20))
    assert study.select(170).min() >= 20
    assert not gpuvol.Study(pool, "y", ignore_pool_labels=True).labelled_rows.size


def test_several_targets():
    study = gpuvol.Study(POOL, ["mass", "purity"])
    study.add_labels(np.arange(20), np.column_stack([Y, -Y])[:20])
    study.add_labels([30, 31], {"Mass": Y[[30, 31]]})
    assert_array_equal(study.labelled_rows, np.arange(20))
    assert_array_equal(study.pending_rows, [30, 31])
    model = study.fit()
    assert [report["n_labels"] for report in model.summary().to_dict()["targets"]] == [22, 20]
    low, high = model.predict_interval(POOL)
    assert low.shape == (200, 2)
    assert_allclose((low + high) / 2, model.predict(POOL))


@pytest.mark.filterwarnings("ignore:.*Study's decimal=")
def test_a_file_that_is_read_again_overrules_only_its_own_rows():
    study = gpuvol.Study(POOL, "y")
    for rows, labels in ([1, 2], Y), ([2, 3], -Y):
        study.write_labels("round.csv", rows, force=True)
        fill("round.csv", y=labels)
        study.read_labels("round.csv")
    assert study.labels.y.to_dict() == {1: Y[1], 2: -Y[2], 3: -Y[3]}


def test_written_labels_come_back_exactly_whatever_the_decimal_mark():
    labels = [1.234, 5.678, -2.5, 1 / 3, 1.234e-7]
    study = gpuvol.Study(POOL, "y")
    study.add_labels(range(5), labels)
    study.write_labels("round.csv", range(2))
    study.write_labels("more.csv", [2, 3, 4])
    later = gpuvol.Study(POOL, "y", decimal="comma")
    later.read_labels("round.csv", "more.csv")
    assert_array_equal(later.fit().coef_, study.fit().coef_)


def test_a_failed_call_changes_nothing():
    study = labelled_study()
    study.write_labels("good.csv", [190, 191])
    study.write_labels("clash.csv")
    fill("clash.csv", y=-Y)
    Path("bad.csv").write_text("row,y\n5,1\n6,lost\n")
    row = study.labelled_rows[0]
    before = state_of(study)
    failures = {
        "labelled both": lambda: study.read_labels("good.csv", "clash.csv"),
        "'lost'": lambda: study.read_labels("good.csv", "bad.csv"),
        "force=True": lambda: study.add_labels([199, row], [1, 2]),
        "values has shape": lambda: study.add_labels([1, 2], [1, 2, 3]),
        "infinity": lambda: study.add_labels([199], [np.inf]),
        "rows has 200": lambda: study.add_labels([200], [1]),
        "targets are": lambda: study.add_labels([199], {"z": [1]}),
        "size is 171, but only 170": lambda: study.select(171),
        "logarithm": lambda: study.fit(log_target=True),
        "may hold labels.*force=True": lambda: study.write_labels("clash.csv"),
        "give both": lambda: study.select(5, budget=3),
    }
    for message, call in failures.items():
        with pytest.raises(ValueError, match=message) as caught:
            call()
        assert "--" not in str(caught.value)
        assert state_of(study) == before


def test_a_mistyped_label_is_named_and_can_be_mended():
    study = labelled_study()
    good = study.fit()
    row = study.labelled_rows[3]
    study.add_labels([row], [1000], force=True)
    with pytest.warns(UserWarning, match=f"row {row}, 1000, looks mistyped") as caught:
        study.fit()
    assert caught[0].filename == __file__
    study.add_labels([row], [Y[row]], force=True)
    assert_array_equal(study.fit().coef_, good.coef_)


def test_repeats_are_averaged():
    study = gpuvol.Study(POOL, "y", repeats=True)
    study.add_labels([4, 4], [1, 2])
    study.add_labels([4], [6])
    study.write_labels("round.csv", [4])
    assert pd.read_csv("round.csv").y.tolist() == [3]


@pytest.mark.parametrize("as_column", [True, False])
def test_costs_groups_and_strata(as_column):
    limits = {"costs": 1 + POOL.index % 7, "groups": POOL.index // 2, "strata": POOL.index // 190}
    pool = POOL.assign(**limits) if as_column else X
    arguments = {name: name for name in limits} if as_column else limits
    study = gpuvol.Study(pool, exclude="0-99", random_state=0, **arguments)
    rows = study.select(budget=60, at_least=4)
    assert 50 <= sum(1 + rows % 7) <= 60
    assert rows.min() >= 100
    assert_array_equal(rows[::2] + 1, rows[1::2])
    assert sum(rows >= 190) >= 4


@pytest.mark.parametrize("budget", [5, "300 min", timedelta(hours=5), np.timedelta64(5, "h")])
def test_durations_as_costs(budget):
    half_hours = pd.to_timedelta(np.full(200, 30), unit="m")
    assert len(gpuvol.Study(X, costs=half_hours).select(budget=budget)) == 10


def test_a_series_in_another_order_is_refused():
    prices = pd.Series(Y + 20)
    with pytest.raises(ValueError, match="costs has the rows' index in another order"):
        gpuvol.Study(POOL, costs=prices.sort_values())
    study = gpuvol.Study(POOL.set_axis(POOL.index + 500))
    for index in [2, 1], [502, 501]:
        with pytest.raises(ValueError, match="values has the rows' index in another order"):
            study.add_labels([1, 2], pd.Series([5, 6], index))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"costs": np.ones(7)}, "costs has 7 entries"),
        ({"strata": ["heat", "dose"]}, "strata has 2 entries"),
        ({"groups": np.ones((200, 2))}, "groups has shape"),
        ({"drop": "depht"}, "did you mean 'depth'"),
        ({"exclude": "7-900"}, "^exclude= has 7-900"),
        ({"decimal": "dot"}, "decimal must be"),
        ({"sheet": "Data"}, "for reading a file"),
        ({"target": Y}, "target must be"),
        ({"random_state": "x"}, "random_state must be"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpuvol.Study(POOL, **arguments)


def test_reading_options():
    text = POOL.assign(dose=POOL.dose.where(POOL.index > 0, -99)).to_csv(sep="|", index=False)
    Path("pool.txt").write_text(text.replace(".", ","))
    options = {"sep": "|", "decimal": "comma", "na": "-99", "drop": "depth"}
    model = labelled_study("pool.txt", **options).fit()
    expected = labelled_study(POOL.assign(dose=POOL.dose[1:]).drop(columns="depth")).fit()
    assert_allclose(model.coef_, expected.coef_)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_model_is_saved_and_loaded_by_either_side(gpuvol_cli, nonlinear):
    model = labelled_study().fit(nonlinear=nonlinear)
    model.save("model.json")
    POOL.to_csv("new.csv", index=False)
    expected = model.predict(POOL)
    assert_allclose(gpuvol_cli("predict model.json new.csv").csv().prediction, expected)

    for copy in gpuvol.load_model("model.json"), pickle.loads(pickle.dumps(model)):
        assert str(copy.summary()) == str(model.summary())
        assert copy.nonlinear == nonlinear
        for rows in (
            "new.csv",
            X,
            POOL.assign(y=Y, note="x")[["y", "depth", "note", "dose", "heat"]],
        ):
            assert_allclose(copy.predict(rows), expected)
    with pytest.raises(ValueError, match="no column 'dose'"):
        model.predict(POOL.drop(columns="dose"))
    with pytest.raises(ValueError, match="2 columns with no names"):
        model.predict(X[:, :2])
    with pytest.raises(ValueError, match="force=True"):
        model.save("new.csv")


def test_a_dask_frame_is_a_pool_and_is_predicted():
    import dask.dataframe as dd

    model = labelled_study(dd.from_pandas(POOL, npartitions=3)).fit()
    new_rows = dd.from_pandas(POOL.assign(note="x")[["note", "depth", "dose", "heat"]], 2)
    expected = gpuvol.VolumeRegressor(0).fit(POOL, Y, labelled=model.rows_).predict(POOL)
    assert_allclose(model.predict(new_rows), expected)


def test_the_estimators_own_fit_has_a_summary_and_a_file():
    model = gpuvol.VolumeRegressor(0).fit(POOL, pd.Series(Y, name="y"), labelled=range(30))
    unchecked = pickle.loads(pickle.dumps(model))
    assert "without its forecast" in str(unchecked.summary())
    study = gpuvol.Study(POOL.assign(y=pd.Series(Y[:30])), "y")
    assert str(model.summary()) == str(study.fit().summary())
    model.save("model.json")
    assert_allclose(gpuvol.load_model("model.json").predict(POOL), model.predict(POOL))


def test_a_summary_keeps_the_users_text_as_text():
    study = gpuvol.Study(POOL.rename(columns={"heat": "<b>&\x1b"}), "<script>")
    study.add_labels(range(30), Y[:30])
    summary = study.fit(lam=0).summary()
    assert "<td>&lt;b&gt;&amp;\\x1b</td>" in summary._repr_html_()
    assert "<script>" not in summary._repr_html_()
    assert "on 30 labels, with lam=0\n" in str(summary)
    assert "\x1b" not in str(summary)


def test_the_advice_on_a_missed_category_works_when_followed():
    pool = POOL.assign(site=np.where(POOL.index == 7, "isle", np.where(POOL.index % 2, "a", "b")))
    study = gpuvol.Study(pool, "y", random_state=0)
    study.add_labels(np.arange(20, 50), Y[20:50])
    assert "label more, without refine=True" in str(study.fit().summary())
    rows = study.select(1)
    study.add_labels(rows, Y[rows])
    assert "determine" not in str(study.fit().summary())
