"""Promises that would break with no error: the rows or the numbers would just be wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol

N_DROPPED = 45  # This is no multiple of a batch, so a shift by it breaks up the batches.


@pytest.fixture
def pool():
    """Batches of six similar rows, whose labels share an offset. The first rows have a blank."""
    rng = np.random.default_rng(0)
    rows = np.arange(240)
    batch = rows // 6
    a, b = rng.normal(size=(2, 40))[:, batch] + 0.5 * rng.normal(size=(2, 240))
    label = 2 * a - b + 3 * rng.normal(size=40)[batch] + 0.1 * rng.normal(size=240)
    return pd.DataFrame(
        {"a": np.where(rows < N_DROPPED, np.nan, a), "b": b, "batch": batch, "label": label}
    )


def study_without_blanks(pool, **options):
    return gpuvol.Study(pool[["a", "b"]], "y", missing="drop", random_state=0, **options)


@pytest.mark.filterwarnings("ignore:.*dropped")
class TestAfterRowsAreDropped:
    def test_a_budget_buys_rows_at_their_own_prices(self, pool):
        costs = np.where(pool.index >= 230, 1, 100)
        rows = study_without_blanks(pool, costs=costs).select(budget=10)
        assert_array_equal(rows, range(230, 240))

    def test_groups_are_chosen_whole(self, pool):
        rows = study_without_blanks(pool, groups=pool.batch).select(5)
        kept = pool[N_DROPPED:]
        batches = pool.batch[rows].unique()
        assert len(batches) == 5
        assert_array_equal(rows, kept.index[kept.batch.isin(batches)])

    def test_each_stratum_gets_its_rows(self, pool):
        strata = np.where(pool.index.isin([100, 101, 102]), "rare", "common")
        rows = study_without_blanks(pool, strata=strata).select(8, at_least=3)
        assert {100, 101, 102} <= set(rows)

    def test_a_fit_holds_out_the_groups_of_its_own_rows(self, pool):
        rows = np.arange(60, 150)
        study = study_without_blanks(pool, groups=pool.batch)
        study.add_labels(rows, pool.label.to_numpy()[rows])

        kept = pool[N_DROPPED:].reset_index(drop=True)
        never_had_them = study_without_blanks(kept, groups=kept.batch)
        never_had_them.add_labels(rows - N_DROPPED, pool.label.to_numpy()[rows])
        assert study.fit().rmse_ == pytest.approx(never_had_them.fit().rmse_)

    def test_a_fit_warns_if_its_own_rows_are_the_cheap_ones(self, pool):
        rows = np.arange(100, 140)
        study = study_without_blanks(pool, costs=np.where(pool.index.isin(rows), 1, 100))
        study.add_labels(rows, pool.label.to_numpy()[rows])
        with pytest.warns(UserWarning, match="hardly any but cheap rows have labels"):
            study.fit()


@pytest.mark.parametrize("way", ["model file", "pickle"])
def test_a_stored_model_keeps_the_spread_between_groups(pool, tmp_path, way):
    complete = pool[N_DROPPED:].reset_index(drop=True)
    features = complete[["a", "b"]]
    study = gpuvol.Study(features, "y", groups=complete.batch, random_state=0)
    rows = study.select(10)
    study.add_labels(rows, complete.label.to_numpy()[rows])
    model = study.fit()

    if way == "pickle":
        restored = pickle.loads(pickle.dumps(model))
    else:
        model.save(tmp_path / "model.json")
        restored = gpuvol.load_model(tmp_path / "model.json")
    assert_allclose(restored.predict_interval(features), model.predict_interval(features))


def test_earlier_labels_count_towards_the_limit_on_refining():
    X = np.random.default_rng(0).normal(size=(2100, 2))

    def select_after_1995_labels(refine):
        study = gpuvol.Study(X, "y", random_state=0)
        study.add_labels(np.arange(1995), X[:1995, 0])
        return study.select(6, refine=refine)

    with pytest.warns(UserWarning, match="beyond 2,000 labels, and these make 2,001"):
        rows = select_after_1995_labels(refine=True)
    assert_array_equal(rows, select_after_1995_labels(refine=False))
