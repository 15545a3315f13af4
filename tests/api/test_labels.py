"""A label is never lost or put on another row, by any way in. All data is generated."""

import copy
import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import gpuvol
from gpuvol.rounds.ledger import Ledger

pytestmark = pytest.mark.usefixtures("gpuvol_cli")  # It moves to a scratch folder.

POOL = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)).round(3), columns=["a", "b"])
Y = (2 * POOL.a + 0.3 * np.random.default_rng(1).normal(size=120)).round(2)
SHUFFLED = POOL.sample(frac=1, random_state=0)


def file_with(name, rows, **labels):
    POOL.iloc[rows].assign(**labels).to_csv(name, index_label="row")
    return name


def stored_cells(study, target="y"):
    study.write_labels("stored.csv", rows="all", force=True)
    return (
        pd.read_csv("stored.csv", index_col="row", dtype={target: str})[target].dropna().to_dict()
    )


class TestOneRecord:
    def test_labels_are_a_frame_by_row(self):
        study = gpuvol.Study(POOL.assign(u=pd.Series({2: 7.0})), ["u", "v"])
        study.add_labels([9, 5, 8], {"v": [1, np.nan, ">3"]})
        expected = pd.DataFrame({"u": [7, None, None], "v": [None, 3, 1]}, [2, 8, 9], dtype=float)
        assert_frame_equal(study.labels, expected.rename_axis("row"))

    def test_every_way_in_reads_the_same_cells_alike(self):
        cells = ["1.5 kg", "250 g", "<0.1 kg", "<LOD", "2 kg"]
        in_pool = gpuvol.Study(POOL.assign(y=pd.Series(cells)), "y")
        with_unit = POOL.assign(y=pd.Series({100: "1 kg"}))
        from_file = gpuvol.Study(with_unit, "y")
        from_file.read_labels(file_with("round.csv", range(5), y=cells))
        from_python = gpuvol.Study(with_unit, "y")
        from_python.add_labels(range(5), cells)
        for study in in_pool, from_file, from_python:
            assert_allclose(study.labels.y[:5], [1.5, 0.25, 0.1, np.nan, 2])
            assert [*stored_cells(study).values()][:5] == ["1.5", "0.25", "<0.1", "<LOD", "2.0"]

    def test_a_number_beside_text_keeps_its_digits(self):
        study = gpuvol.Study(POOL, "y", decimal="comma")
        study.add_labels([1, 2], [1.234, "<0,5"])
        assert study.labels.y.tolist() == [1.234, 0.5]

    def test_a_number_overrules_a_bound(self):
        study = gpuvol.Study(POOL, "y")
        study.read_labels(file_with("round.csv", [1, 2], y=["<LOD", "5"]))
        with pytest.warns(UserWarning, match="gave way to another, first <LOD in row 1"):
            study.add_labels([1], [0.37])
        assert stored_cells(study) == {1: "0.37", 2: "5.0"}

    def test_a_label_that_is_cleared_in_its_file_is_named(self):
        study = gpuvol.Study(POOL, "y")
        study.read_labels(file_with("round.csv", [1, 2], y=[4, 5]))
        with pytest.warns(UserWarning, match="no longer has 'y' for row 2"):
            study.read_labels(file_with("round.csv", [1, 2], y=[4, None]))
        assert_array_equal(study.pending_rows, [2])

    def test_a_file_that_lacks_a_target_says_so_and_erases_nothing(self):
        study = gpuvol.Study(POOL, ["mass", "purity"])
        study.read_labels(file_with("round.csv", [1], mass=4, purity=9))
        with pytest.warns(UserWarning, match="no column 'purity'.*is it 'purityy'"):
            study.read_labels(file_with("round.csv", [1], mass=5, purityy=9))
        assert study.labels.loc[1].tolist() == [5, 9]

    def test_adding_a_label_looks_at_no_other_row(self, monkeypatch):
        study = gpuvol.Study(POOL, "y")
        study.add_labels(range(100), Y[:100])
        rows_seen = set()
        given = Ledger.given
        monkeypatch.setattr(Ledger, "given", lambda *args: rows_seen.add(args[2]) or given(*args))
        study.add_labels([110], [1.0])
        assert rows_seen == {110}

    def test_threads_lose_no_label_and_share_no_row(self):
        study = gpuvol.Study(POOL, "y")
        interval = sys.getswitchinterval()
        sys.setswitchinterval(1e-5)
        try:
            with ThreadPoolExecutor(4) as workers:
                list(workers.map(lambda row: study.add_labels([row], [row]), range(80)))
                rounds = list(workers.map(lambda _: study.select(10), range(4)))
        finally:
            sys.setswitchinterval(interval)
        assert study.labels.y.tolist() == list(range(80))
        assert sorted(np.concatenate(rounds)) == list(range(80, 120))

    def test_a_study_can_be_copied(self):
        study = gpuvol.Study(POOL, "y")
        study.add_labels([1], [2.0])
        twin = copy.deepcopy(study)
        twin.add_labels([3], [4.0])
        assert study.labels.y.to_dict() == {1: 2}
        assert twin.labels.y.to_dict() == {1: 2, 3: 4}

    @pytest.mark.filterwarnings("ignore:.*linearly dependent")
    def test_a_failed_select_keeps_the_seed(self):
        pool = POOL.assign(twice=2 * POOL.a)
        study = gpuvol.Study(pool, "y", random_state=0)
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="dependent"):
            study.select(20)
        assert_array_equal(study.select(20), gpuvol.Study(pool, "y", random_state=0).select(20))

    def test_targets_that_differ_in_case(self):
        study = gpuvol.Study(POOL.assign(T=np.nan, t=np.nan), ["T", "t"])
        study.add_labels([1], {"T": [300], "t": [5]})
        with pytest.warns(UserWarning, match="no column 't'"):
            study.read_labels(file_with("round.csv", [2], T=310))
        assert study.labels.fillna(0).to_numpy().tolist() == [[300, 5], [310, 0]]
        with pytest.warns(UserWarning, match="A: taken for the pool's full column 'a'"):
            gpuvol.Study(POOL, "A")


class TestStoring:
    def test_the_labelled_rows_alone_come_with_a_warning(self):
        study = gpuvol.Study(POOL, ["u", "v"])
        study.add_labels([1, 2, 3], [[1, 2], [3, np.nan], [np.nan, 6]])
        with pytest.warns(UserWarning, match="leaves out 2 labels.*rows='all'"):
            study.write_labels("some.csv", rows=study.labelled_rows)

    @pytest.mark.parametrize("rows", ["all", [1, 2]])
    def test_repeats_that_were_stored_count_once(self, rows):
        study = gpuvol.Study(POOL, "y", repeats=True)
        study.read_labels(file_with("1.csv", [1, 2], y=[3, 1]), file_with("2.csv", [1], y=[3]))
        study.write_labels("all.xlsx", rows=rows)
        file_with("3.csv", [1, 2], y=[9, 5])
        for names in ["1.csv", "2.csv", "all.xlsx"], ["all.xlsx", "2.csv"], ["all.xlsx"]:
            later = gpuvol.Study(POOL, "y", repeats=True)
            later.read_labels(*names, "3.csv")
            assert later.labels.y.to_dict() == {1: 5, 2: 3}

    def test_a_stored_label_may_be_mended_or_filled_in(self):
        study = gpuvol.Study(POOL, "y")
        study.add_labels([1, 2, 3], [1.5, 2.5, np.nan])
        study.write_labels("all.csv", rows="all")
        pd.read_csv("all.csv").assign(y=[1.5, 7, 8]).to_csv("all.csv", index=False)
        later = gpuvol.Study(POOL, "y")
        later.read_labels("all.csv")
        assert later.labels.y.tolist() == [1.5, 7, 8]

    def test_a_workbooks_digits_are_no_conflict(self):
        study = gpuvol.Study(POOL, "y")
        study.add_labels(range(30), np.random.default_rng(0).normal(size=30))
        labels = study.labels
        study.write_labels("round.xlsx", rows=range(30))
        study.read_labels("round.xlsx")
        assert_frame_equal(study.labels, labels, check_exact=True)

    def test_a_full_column_does_not_fill_the_pending_rows(self):
        study = gpuvol.Study(POOL.assign(y=Y), "y")
        rows = study.select(5)
        study.write_labels("rehearsal.csv")
        assert pd.read_csv("rehearsal.csv").y.tolist() == Y[rows].tolist()
        assert stored_cells(study) == {}

    def test_ignored_labels_do_not_go_out(self, gpuvol_cli):
        POOL.assign(y=Y[::2]).to_csv("pool.csv", index=False)
        sent = gpuvol_cli("select pool.csv --size 20 --target y --ignore-pool-labels").csv()
        assert sent.y.isna().all()

    def test_a_target_that_failed_for_good(self, gpuvol_cli):
        POOL.to_csv("pool.csv", index=False)
        file_with("1.csv", [1, 2, 3], u=[1, 2, 3], v=[1, None, 3])
        said = gpuvol_cli("select pool.csv --size 5 --labelled 1.csv --exclude 1.csv").err
        assert "excluded 1 row (2)" in said
        assert "still blank" not in said

    @pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
    @pytest.mark.parametrize("in_pool", [{}, {"y": Y[:5]}])
    def test_a_copy_of_the_target_has_each_measurement(self, gpuvol_cli, name, in_pool):
        POOL.assign(**in_pool).to_csv("pool.csv", index=False)
        file_with("1.csv", range(50, 70), y=Y)
        gpuvol_cli(f"fit pool.csv 1.csv --target y --copy y -o {name}")
        written = pd.read_csv(name) if name.endswith("csv") else pd.read_parquet(name)
        assert written.y.dropna().to_dict() == dict(in_pool.get("y", {})) | dict(Y[50:70])


class TestIndexes:
    @pytest.mark.parametrize(
        "values",
        [
            {"y": Y[[7, 3]]},
            pd.DataFrame({"y": Y[[7, 3]]}),
            Y[[3, 8]],
        ],
    )
    def test_other_rows_or_another_order_are_refused(self, values):
        with pytest.raises(ValueError, match=r"values has .* index"):
            gpuvol.Study(POOL, "y").add_labels([3, 7], values)

    def test_an_index_that_agrees_or_names_no_rows_is_taken(self):
        results = pd.DataFrame({"row": [3, 7], "y": [1.0, 2.0]}, index=[9, 4])
        for rows, values in [
            (results.row, results.y),
            ([3, 7], pd.Series([1.0, 2.0])),
            ([3, 7], pd.Series([1.0, 2.0], SHUFFLED.index[[3, 7]])),
        ]:
            study = gpuvol.Study(SHUFFLED, "y")
            study.add_labels(rows, values)
            assert study.labels.y.to_dict() == {3: 1, 7: 2}
        study.add_labels(study.labels.index, study.labels)

    @pytest.mark.parametrize(
        "call",
        [
            lambda rows: gpuvol.Study(SHUFFLED).add_labels(rows, np.ones(5)),
            lambda rows: gpuvol.Study(SHUFFLED).write_labels("out.csv", rows),
            lambda rows: gpuvol.Study(SHUFFLED, exclude=rows),
            lambda rows: gpuvol.VolumeRegressor(0).fit(SHUFFLED, np.ones(5), labelled=rows),
            lambda rows: gpuvol.volume_sample(SHUFFLED, 3, keep=rows),
            lambda rows: gpuvol.VolumeSampler(SHUFFLED).log_prob(rows),
            lambda rows: gpuvol.refined_sample(SHUFFLED, 3, exclude=rows),
            lambda rows: gpuvol.leverage_sample(SHUFFLED, 3, exclude=rows),
            lambda rows: gpuvol.fit_subset(SHUFFLED, rows, np.ones(5)),
            lambda rows: gpuvol.design_scores(SHUFFLED, rows),
        ],
    )
    def test_a_shuffled_pools_labels_are_no_positions(self, call):
        with pytest.raises(ValueError, match="get_indexer"):
            call(SHUFFLED.index[:5])

    def test_values_that_were_looked_up_by_label_get_a_warning(self):
        with pytest.warns(UserWarning, match="those are other rows"):
            gpuvol.Study(SHUFFLED, "y").add_labels([3, 7], SHUFFLED.a.loc[[3, 7]])

    def test_the_other_calls_that_take_labels(self):
        with pytest.raises(ValueError, match="labels has the rows' index in another order"):
            gpuvol.fit_subset(POOL, [3, 7, 9], Y[[9, 7, 3]])
        with pytest.raises(ValueError, match="y has the rows' index in another order"):
            gpuvol.VolumeRegressor(9, random_state=0).fit(POOL, Y).score(SHUFFLED, Y)


class TestOneImplementation:
    def test_the_estimator_and_a_study_say_the_same(self):
        pool = POOL.assign(town=["x", "y"] * 57 + ["isle"] * 6, code=np.arange(120) % 7 + 0.0)
        study = gpuvol.Study(pool, "y")
        study.add_labels(range(60), Y[:60])
        with pytest.warns(UserWarning, match="code") as by_study:
            first = study.fit()
        with pytest.warns(UserWarning, match="code") as by_estimator:
            second = gpuvol.VolumeRegressor(0).fit(pool, Y.rename("y"), labelled=range(60))
        assert [str(w.message) for w in by_study] == [str(w.message) for w in by_estimator]
        assert first.summary().to_dict() == second.summary().to_dict()
        assert "do not determine every coefficient" in str(second.summary())

    @pytest.mark.parametrize("nonlinear", [False, True])
    def test_constant_columns_give_the_mean(self, nonlinear):
        study = gpuvol.Study(np.ones((20, 2)))
        study.add_labels(range(5), np.arange(5))
        estimator = gpuvol.VolumeRegressor(0, nonlinear=nonlinear)
        for fit in (
            lambda: study.fit(nonlinear=nonlinear),
            lambda: estimator.fit(np.ones((20, 2)), np.arange(5), labelled=range(5)),
        ):
            with pytest.warns(UserWarning, match="no feature varies"):
                assert_allclose(fit().predict(np.ones((1, 2))), 2)

    def test_a_separator_may_be_named(self):
        POOL.to_csv("pool.tsv", sep="\t", index=False)
        assert "120 rows" in repr(gpuvol.Study("pool.tsv", sep="tab"))

    def test_text_that_looks_like_a_flag_is_left_alone(self):
        jobs = POOL.assign(command=["run --size 4 --force"] * 80 + ["run"] * 40)
        assert "'run --size 4 --force'" in gpuvol.design_matrix(jobs).notes[0]

    def test_a_studys_model_reads_the_pool_as_the_study_did(self):
        POOL.assign(town=["Москва", "Тверь"] * 60).to_csv(
            "pool.csv", index=False, encoding="cp1251"
        )
        study = gpuvol.Study("pool.csv", "y", encoding="cp1251")
        study.add_labels(range(30), Y[:30])
        model = study.fit()
        expected = model.predict(pd.read_csv("pool.csv", encoding="cp1251"))
        assert_allclose(model.predict("pool.csv"), expected)

    @pytest.mark.parametrize(
        "edit",
        [
            lambda contents: contents["findings"].pop("warnings"),
            lambda contents: contents["findings"].update(forecast=[{}]),
            lambda contents: contents.update(n_labels=None),
            lambda contents: contents.update(log="false"),
            lambda contents: contents.update(spreads=[1]),
            lambda contents: contents["details"][0].update(bias=[0]),
        ],
    )
    def test_an_edited_model_file_is_refused_at_once(self, edit):
        gpuvol.VolumeRegressor(9, random_state=0).fit(POOL, Y).save("model.json")
        contents = json.loads(Path("model.json").read_text())
        edit(contents)
        Path("model.json").write_text(json.dumps(contents))
        with pytest.raises(ValueError, match="is damaged"):
            gpuvol.load_model("model.json")
