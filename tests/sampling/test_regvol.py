"""What RegVol does when its arithmetic fails. Its law is tested in `test_law.py`."""

import numpy as np
import pytest

import gpuvol
from gpuvol.sampling import regvol


def test_a_draw_that_can_remove_no_row_raises(home, monkeypatch):
    X = np.random.default_rng(0).normal(size=(12, 3))
    # With so large an inverse, every leverage is above 1.
    monkeypatch.setattr(regvol, "inverse_root", lambda gram: 1e6 * np.eye(len(gram)))
    with pytest.raises(RuntimeError, match="found no row that it could remove"):
        gpuvol.volume_sample(home.put(X), 5, method="regvol", rng=0)


def test_it_raises_too_if_only_one_of_several_draws_is_stuck(home, monkeypatch):
    X = np.random.default_rng(0).normal(size=(12, 3))
    right_root = regvol.inverse_root(X.T @ X)
    roots = iter([right_root, 1e6 * np.eye(3)])
    monkeypatch.setattr(regvol, "inverse_root", lambda gram: next(roots))
    with pytest.raises(RuntimeError, match="found no row that it could remove"):
        gpuvol.volume_sample(home.put(X), 5, method="regvol", n_draws=2, rng=0)
