"""The estimator loses no labels, drops no argument, and gives advice that can be followed."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol

X = np.random.default_rng(0).normal(size=(200, 3))
Y = X @ [1, 2, 3]
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.mark.parametrize(
    ("options", "measure"),
    [
        ({"log_target": True}, lambda rows: Y[rows]),
        ({}, lambda rows: Y[rows[1:]]),
        ({}, lambda rows: ["high"] * len(rows)),
        ({}, lambda rows: np.append(Y[rows[1:]], np.inf)),
        ({}, lambda rows: np.append(Y[rows[1:]], np.nan)),  # Its warning is an error here.
    ],
)
def test_an_error_carries_the_labels(options, measure):
    with pytest.raises((ValueError, UserWarning), match=r"has them as \.labels") as caught:
        gpuvol.VolumeRegressor(20, **options).fit(X, measure)
    assert len(caught.value.rows) == 20
    assert_array_equal(caught.value.labels, measure(caught.value.rows))


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    model = gpuvol.VolumeRegressor(20)
    for _ in range(2):
        before = dict(vars(model))
        with pytest.raises(ValueError, match="y has shape"):
            model.fit(FRAME[["a", "b"]], Y[:5])
        assert vars(model).keys() == before.keys()
        assert all(vars(model)[name] is value for name, value in before.items())
        model.fit(X, Y)


@pytest.mark.parametrize("name", ["y", "costs", "groups", "strata"])
def test_a_series_in_another_order_is_refused(name):
    arguments = {"y": Y, name: pd.Series(np.arange(200) // 50 + 1.0)[::-1]}
    if name == "costs":
        arguments["budget"] = 50
    with pytest.raises(ValueError, match=f"{name} has the rows' index in another order"):
        gpuvol.VolumeRegressor(4).fit(FRAME, **arguments)
    if arguments.pop("y") is Y:
        with pytest.raises(ValueError, match="index in another order"):
            gpuvol.refined_sample(FRAME, 4, **arguments)


def test_labels_returned_in_another_order_are_refused_and_not_lost():
    with pytest.raises(ValueError, match=r"index in another order.*not lost"):
        gpuvol.VolumeRegressor(9).fit(FRAME, lambda rows: FRAME.a[rows][::-1])


def test_durations_as_costs():
    costs = pd.Series(pd.to_timedelta(np.full(200, 30), unit="m"))
    for form in costs, list(costs), costs.to_numpy():
        assert len(gpuvol.refined_sample(X, costs=form, budget=timedelta(hours=4))) == 8
    with pytest.raises(TypeError, match="give both as timedeltas"):
        gpuvol.refined_sample(X, costs=costs, budget=4)


@pytest.mark.parametrize(
    ("cells", "cure", "cure_of_design"),
    [
        (
            ["1", "2", "3", "lost"],
            "; mend the cell$",
            "or use drop= or categorical= on the column$",
        ),
        (["01/02/2024", "03/04/2024"], "first; write dates as", "first; write dates as"),
    ],
)
def test_an_error_names_only_arguments_that_there_are(cells, cure, cure_of_design):
    frame = FRAME.assign(odd=np.resize(cells, 200))
    with pytest.raises(ValueError, match=cure):
        gpuvol.VolumeRegressor(9).fit(frame, Y)
    with pytest.raises(ValueError, match=cure_of_design):
        gpuvol.design_matrix(frame)


def test_a_penalty_for_each_column():
    model = gpuvol.VolumeRegressor(10, lam=[0, 0, 1e12]).fit(X, X @ [1, 2, 0])
    assert_allclose(model.coef_, [1, 2, 0], atol=1e-9)


def test_a_wrong_shape_is_refused_by_name():
    model = gpuvol.VolumeRegressor(10).fit(X, Y)
    calls = {
        "lam has shape": lambda: gpuvol.VolumeRegressor(10, lam=[1, 2]).fit(X, Y),
        "n_labels must be": lambda: gpuvol.VolumeRegressor(np.ones(2, int)).fit(X, Y),
        "coef has shape.* 4 columns": lambda: gpuvol.design_matrix(X).original_units([1.0]),
        "coverage must be one": lambda: model.predict_interval(X, [0.5, 0.9]),
        "coverage must be a share": lambda: model.predict_interval(X, 90),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_labels_on_other_rows_are_pointed_out():
    y = np.where(np.arange(200) < 50, Y, np.nan)
    with pytest.warns(UserWarning, match="list them in labelled="):
        gpuvol.VolumeRegressor(40, random_state=0).fit(X, y)
    with pytest.raises(ValueError, match="list them in labelled="):
        gpuvol.VolumeRegressor(5).fit(X, y, exclude=range(50))
