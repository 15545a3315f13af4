"""A unit or a currency that is not the pool's gets a warning. All data is generated."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvol

pytestmark = pytest.mark.usefixtures("gpuvol_cli")  # It moves to a scratch folder.

AMOUNTS = np.arange(20) + 0.5
CASES = [
    ("{} MPa", "{} mPa", "has mPa where the pool has MPa"),
    ("{} mWh", "{} MWh", "has MWh where the pool has mWh"),
    ("${}", "€{}", r"has € where the pool has \$"),
    ("{} USD", "{} CAD", "has CAD where the pool has USD"),
    ("{} MPa", "{} MPa", None),
    ("{} MPa", "{} mpa", None),
    ("{} USD", "${}", None),
]


def expecting(warning):
    """Any other warning is an error in these tests."""
    return pytest.warns(UserWarning, match=warning) if warning else nullcontext()


def column(pattern):
    return pd.DataFrame({"x": [pattern.format(amount) for amount in AMOUNTS]})


def saved_model(pattern):
    study = gpuvol.Study(column(pattern), "y")
    study.add_labels(np.arange(20), AMOUNTS + np.tile([0.1, -0.1], 10))
    study.fit().save("model.json")
    return Path("model.json")


@pytest.mark.parametrize(("in_pool", "in_labels", "warning"), CASES)
@pytest.mark.parametrize("ignore", [False, True])
def test_labels(in_pool, in_labels, warning, ignore):
    pool = pd.DataFrame({"a": AMOUNTS}).assign(y=column(in_pool).x[:5])
    study = gpuvol.Study(pool, "y", ignore_pool_labels=ignore)
    with expecting(warning):
        study.add_labels([9], [in_labels.format(900)])
    assert study.labels.y[9] == 900


@pytest.mark.parametrize(("in_pool", "in_new_rows", "warning"), CASES)
def test_new_rows(in_pool, in_new_rows, warning):
    model = gpuvol.load_model(saved_model(in_pool))
    with expecting(warning):
        assert_allclose(model.predict(column(in_new_rows)), AMOUNTS, atol=0.1)


def test_a_model_that_knows_its_unit_only_in_lower_case_raises_no_alarm():
    path = saved_model("{} MPa")
    contents = json.loads(path.read_text())
    del contents["columns"][0]["symbols"]
    path.write_text(json.dumps(contents))
    assert_allclose(gpuvol.load_model(path).predict(column("{} MPa")), AMOUNTS, atol=0.1)
