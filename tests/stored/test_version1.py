import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

FOLDER = Path(__file__).with_name("version1")
RESULTS = json.loads((FOLDER / "results.json").read_text())
POOL = pd.read_csv(FOLDER / "pool.csv", dtype=str, keep_default_na=False)


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_a_label_file(gpuvol_cli):
    files = FOLDER / "pool.csv", FOLDER / "labels.csv"
    result = gpuvol_cli("fit", *files, "--target price --lam 0 --drop town zip opens")
    assert_allclose(result.csv().prediction, RESULTS["fit"])


@pytest.mark.parametrize("again", [lambda x: x, lambda x: pickle.loads(pickle.dumps(x))])
def test_pickles(again):
    estimator, design = again(stored("estimator")), again(stored("design"))
    assert_allclose(estimator.predict(POOL), RESULTS["estimator"])
    assert estimator.get_params()["n_labels"] == len(estimator.rows_) == 14
    assert design.names == RESULTS["names"]
    assert_allclose(design.transform(POOL), design.X, atol=1e-12)
    X = np.column_stack([np.arange(12.0) ** 2 % 7, np.ones(12), np.arange(12.0)])
    assert_allclose(again(stored("array_estimator")).predict(X), RESULTS["array_estimator"])
