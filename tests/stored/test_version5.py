"""Pickles of version 5 and model files of version 4."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvol

FOLDER = Path(__file__).parent / "version5"


def load(file):
    path = FOLDER / file
    return gpuvol.load_model(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize("file", ["model.json", "estimator.pickle"])
def test_a_model_with_a_rate_and_subgroups(file):
    model = load(file)
    expected = json.loads((FOLDER / "results.json").read_text())
    rows = pd.read_csv(FOLDER / "pool.csv")[:8]
    assert_allclose(model.predict(rows), expected["predictions"])
    assert_allclose(model.predict_interval(rows), expected["intervals"])
    reports = model.summary().to_dict()["targets"]
    for report, saved in zip(reports, expected["summary"]["targets"], strict=True):
        for key in "rmse", "rmse_interval", "pool_mean_interval", "means_by", "effects":
            assert report[key] == saved[key]


@pytest.mark.parametrize("file", ["spectra_linear.json", "spectra_curved.json", "spectra.pickle"])
def test_a_model_of_preprocessed_spectra(file):
    model = load(file)
    expected = json.loads((FOLDER / "spectra_results.json").read_text())[file]
    results = model.predict(pd.read_csv(FOLDER / "spectra.csv"), return_std=True)
    assert_allclose(results, expected["results"], rtol=1e-6)
    assert model.summary().to_dict()["preprocessing"] == expected["preprocessing"]


def test_a_model_remembers_how_the_pool_wrote_its_units():
    model = load("units.json")
    assert_allclose(model.predict(pd.DataFrame({"load": ["4 MPa"]})), [9])
    with pytest.warns(UserWarning, match="mPa"):
        model.predict(pd.DataFrame({"load": ["4 mPa"]}))
