"""Pickles of version 4 and a model file of version 3, and what older files gain from Python."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvol

STORED = Path(__file__).parent
FOLDER = STORED / "version4"
RESULTS = json.loads((FOLDER / "results.json").read_text())
NEW_ROWS = pd.read_csv(FOLDER / "new.csv").drop(columns="plate")  # The last is above the ceiling.


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("model.json", "study"),
        ("study_estimator.pickle", "study"),
        ("estimator.pickle", "estimator"),
    ],
)
def test_models(file, name):
    path = FOLDER / file
    model = gpuvol.load_model(path) if file == "model.json" else pickle.loads(path.read_bytes())
    expected = RESULTS[name]
    assert_allclose(model.predict(NEW_ROWS), expected["predictions"])
    assert_allclose(model.predict_interval(NEW_ROWS), expected["intervals"])
    for key in "coef_", "rmse_", "pool_mean_", "pool_mean_std_":
        assert_allclose(getattr(model, key), expected[key])
    summary = model.summary().to_dict()
    reports = summary.get("targets", [summary])
    expected_reports = expected["summary"].get("targets", [expected["summary"]])
    for report, expected_report in zip(reports, expected_reports, strict=True):
        for key in "target", "n_labels", "warnings", "forecast", "r2", "pool_mean_interval":
            assert report.get(key) == expected_report.get(key)


def test_a_design():
    design = pickle.loads((FOLDER / "design.pickle").read_bytes())
    assert_allclose(design.transform(pd.read_csv(FOLDER / "pool.csv")[:12]), design.X, atol=1e-12)


def test_a_label_file():
    study = gpuvol.Study(FOLDER / "pool.csv")
    study.read_labels(FOLDER / "labels.csv")
    assert repr(study).startswith("<Study of 'mass', 'shift' on 60 rows")
    assert len(study.labelled_rows) == 21


@pytest.mark.filterwarnings("ignore:.*as in the pool")
@pytest.mark.parametrize("name", ["model", "curved_model"])
def test_an_older_model_file_loads_and_is_saved_again(tmp_path, name):
    folder = STORED / "version3"
    expected = json.loads((folder / "results.json").read_text())[name]
    gpuvol.load_model(folder / f"{name}.json").save(tmp_path / "again.json")
    model = gpuvol.load_model(tmp_path / "again.json")
    assert_allclose(model.predict(folder / "new.csv").T.ravel()[:2], [*expected.values()][1][:2])
    assert np.isnan(model.pool_mean_).all()
    assert "without its forecast" in str(model.summary())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_estimator_has_a_summary_and_pickles_again(version):
    model = pickle.loads((STORED / f"version{version}" / "estimator.pickle").read_bytes())
    again = pickle.loads(pickle.dumps(model))
    assert again.get_params()["preprocess"]
    assert f"on {len(model.rows_)} labels" in str(again.summary())
    assert np.isnan(again.pool_mean_).all()
