"""Small parts of the fit and of the choice, each against its value worked out plainly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuvol
from gpuvol.inputs.recognize import recognize
from gpuvol.models import records
from gpuvol.models.evidence import Evidence
from gpuvol.models.features import Features
from gpuvol.selection import choose, refined

X = np.random.default_rng(0).normal(size=(100, 12)) + 5
Y = X[:, 0] + np.random.default_rng(1).normal(size=100)
FEATURES = Features.from_matrix(recognize(X).pool)


def test_one_negative_penalty_is_refused():
    with pytest.raises(ValueError, match="0 or more, not -1"):
        gpuvol.volume_sample(X[:, :2], 3, lam=[1, -1])


def test_the_default_is_ten_labels_for_each_coefficient():
    assert len(gpuvol.VolumeRegressor().fit(X[:, :2], Y).rows_) == 30


def test_earlier_labels_add_components():
    assert choose._leading_components(FEATURES, 3, np.arange(4)).n_columns == 7


def test_a_projection_is_of_the_standardized_rows():
    directions, rows = X[:12, :2], np.arange(5)
    expected = ((X - X.mean(axis=0)) / X.std(axis=0))[rows] @ directions
    assert_allclose(FEATURES.projected(directions).take(rows)[:, 1:], expected)


def test_no_forecast_goes_beyond_the_pool():
    report = gpuvol.VolumeRegressor(30, random_state=0).fit(X, Y).summary().to_dict()
    assert [step["n_labels"] for step in report["forecast"]] == [60]


def test_the_noise_is_its_posterior_mean():
    """With no features, 9 degrees of freedom and a squared residual of 14, that is 14 / 7."""
    evidence = Evidence.from_spectrum(np.empty(0), np.empty(0), 14.0, 10)
    assert evidence.weighted_noise.sum() == pytest.approx(2)


def test_an_earlier_versions_uncertainty_along_seen_and_unseen_directions():
    spread = {"noise": 1, "scales": [2, 3], "directions": [[1, 0]], "variances": [5], "unseen": 7}
    figures = dict.fromkeys(["lam", "rmse", "r2", "unit"], 1.0)
    arrays = {"coef": [0, 0, 0], "bias": [0, 0, 0], "centre": [0, 0], "uncertainty": spread}
    fit = records.from_record(figures | arrays)
    assert_allclose(fit.responses(np.eye(2)).variance, [1 + 4 * 5, 1 + 9 * 7])


def test_a_groups_gain_is_that_of_its_rows_one_after_another():
    def after(rows):
        gains = refined.Gains(X[:30], 9, 30, intercept=True)
        for row in rows:
            gains.label(row)
        return gains

    together = after([])
    together.form_groups(np.array([[3, 4, 5], [6, 7, -1]]), np.array([3, 2]))
    together.label(0)
    in_turn = [
        sum(after([0, *own[:k]]).of_points()[own[k]] for k in range(len(own)))
        for own in ([3, 4, 5], [6, 7])
    ]
    assert_allclose(together.of_groups(), in_turn)
