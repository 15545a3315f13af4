"""Pickles of version 3, with model files and label files of version 2."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

FOLDER = Path(__file__).with_name("version3")
RESULTS = json.loads((FOLDER / "results.json").read_text())
POOL = pd.read_csv(FOLDER / "pool.csv", sep=";", decimal=",").drop(columns="day")


@pytest.mark.parametrize("name", ["labels.csv", "labels.xlsx"])
def test_label_files(gpuvol_cli, name):
    result = gpuvol_cli("fit", FOLDER / "pool.csv", FOLDER / name, "--target mass --lam 2 --json")
    assert json.loads(result.out)["coefficients"] == pytest.approx(RESULTS["fit with lam 2"])


@pytest.mark.parametrize("name", ["model", "curved_model"])
def test_model_files(gpuvol_cli, name):
    """The new rows show neither their decimal mark nor the order of their dates."""
    found = gpuvol_cli("predict", FOLDER / f"{name}.json", FOLDER / "new.csv", "--interval").csv()
    assert [*found] == [*RESULTS[name]]
    assert_allclose(found.T, [*RESULTS[name].values()])


@pytest.mark.parametrize("name", ["estimator", "curved_estimator"])
def test_estimators(name):
    model, expected = pickle.loads((FOLDER / f"{name}.pickle").read_bytes()), RESULTS[name]
    assert_allclose(model.predict(POOL, return_std=True), expected["predictions and std"])
    for key in ("coef_", "intercept_", "rmse_", "r2_", "lam_", "rows_"):
        assert_allclose(getattr(model, key), expected[key])
    assert model.nonlinear == model.log_target == name.startswith("curved")
    with pytest.warns(UserWarning, match="far outside"):
        model.predict(POOL.assign(price=30))


def test_a_design():
    design = pickle.loads((FOLDER / "design.pickle").read_bytes())
    assert_allclose(design.transform(POOL), design.X, atol=1e-12)
