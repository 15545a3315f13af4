import pickle
import pickletools

import pytest
from numpy.testing import assert_array_equal

import gpuvol
from gpuvol import stored


@pytest.fixture
def model(frame):
    return gpuvol.VolumeRegressor(5, random_state=0).fit(frame.drop(columns="price"), frame.price)


def test_a_pickle_names_no_file_that_may_move(model, frame):
    for own in (model, gpuvol.design_matrix(frame)):
        texts = {
            text for _, text, _ in pickletools.genops(pickle.dumps(own)) if isinstance(text, str)
        }
        assert {text for text in texts if text.startswith("gpuvol")} == {"gpuvol.stored"}
        assert "format_version" in texts


def test_an_estimator_comes_back_whole(model, frame):
    features, again = frame.drop(columns="price"), pickle.loads(pickle.dumps(model))
    assert_array_equal(*(own.predict(features, return_std=True) for own in (model, again)))
    assert vars(again).keys() == vars(model).keys() - {"_unchecked"}


def test_a_later_version_is_refused(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "VERSION", 99)
        later = pickle.dumps(model)
    with pytest.raises(ValueError, match="upgrade gpuvol"):
        pickle.loads(later)
