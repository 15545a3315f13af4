import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

FOLDER = Path(__file__).with_name("version2")
RESULTS = json.loads((FOLDER / "results.json").read_text())
POOL = pd.read_csv(FOLDER / "pool.csv")
MATRIX = np.column_stack([np.arange(30.0) ** 2 % 7, np.ones(30), np.arange(30.0)])
MATRIX[3, 0] = np.nan

pytestmark = pytest.mark.filterwarnings("ignore:.*blank cell")


def stored(name, n_more_trips):
    found = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    return pickle.loads(pickle.dumps(found)) if n_more_trips else found


@pytest.mark.parametrize("name", ["labels.xlsx", "labels.parquet"])
def test_label_files(gpuvol_cli, name):
    result = gpuvol_cli("fit", FOLDER / "pool.csv", FOLDER / name, "--target price --lam 2")
    assert_allclose(result.csv().prediction, RESULTS["fit with lam 2"])


@pytest.mark.parametrize("name", ["model", "ridge_model"])
def test_model_files(gpuvol_cli, name):
    result = gpuvol_cli(
        "predict", FOLDER / f"{name}.json", FOLDER / "pool.csv", "--interval --json"
    )
    for key, expected in RESULTS[name].items():
        assert_allclose(json.loads(result.out)[key], expected)


@pytest.mark.parametrize("n_more_trips", [0, 1])
@pytest.mark.parametrize(("name", "X"), [("estimator", POOL), ("array_estimator", MATRIX)])
def test_estimators(name, X, n_more_trips):
    model, expected = stored(name, n_more_trips), RESULTS[name]
    assert_allclose(model.predict(X, return_std=True), [expected["predictions"], expected["std"]])
    for key in ("coef_", "intercept_", "rmse_", "r2_", "lam_", "rows_"):
        assert_allclose(getattr(model, key), expected[key])
    assert model.feature_names_ == expected["feature_names_"]
    assert list(model.notes_) == expected["notes_"]
    assert model.get_params()["n_labels"] == len(model.rows_)


@pytest.mark.parametrize("n_more_trips", [0, 1])
def test_a_design(n_more_trips):
    design = stored("design", n_more_trips)
    found = {"names": design.names, "rows": design.rows.tolist(), "notes": list(design.notes)}
    assert found == RESULTS["design"]
    assert_allclose(design.transform(POOL)[design.rows], design.X, atol=1e-12)
