"""With `exclude`, the law is that of the pool without those rows."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpuvol
from gpuvol.backends import derived
from gpuvol.runtime import memory
from tests.support.laws import BATCHED, SIGNIFICANCE

PLAIN, KEPT = BATCHED["few heavy rows"], BATCHED["kept rows"]


def with_intruders(case):
    """Rows that would dominate any draw, the rows that they are, and where the others went."""
    X = np.insert(case.X, [0, 1, *[40] * 21, len(case.X)], [50, -90], axis=0)
    intruders = np.flatnonzero(X[:, 0] == 50)
    return X, intruders, np.delete(np.arange(len(X)), intruders)


def sample(case, X, n_draws, method="auto"):
    """Draw from the case's pool with intruders, which are excluded."""
    _, intruders, others = with_intruders(case)
    options = {"lam": case.lam, "keep": others[: len(case.kept)], "exclude": intruders}
    return gpuvol.volume_sample(X, case.size, **options, method=method, n_draws=n_draws, rng=0)


def p_value(case, draws):
    _, _, others = with_intruders(case)
    assert np.isin(draws, others).all()
    return case.p_value(others.searchsorted(draws))


@pytest.mark.parametrize("copied", [True, False])
@pytest.mark.parametrize("method", ["regvol", "sequential", "fastregvol", "forward"])
def test_law(home, monkeypatch, method, copied):
    monkeypatch.setattr(derived, "COPY_BYTES", copied << 20)
    case = PLAIN if method == "forward" else KEPT
    X, _, _ = with_intruders(case)
    home.check_law(partial(sample, case, method=method), X, partial(p_value, case), n_draws=300)


@pytest.mark.parametrize("case", [PLAIN, KEPT], ids=["forward", "fastregvol"])
@pytest.mark.parametrize("put", [scipy.sparse.csr_array, lambda X: da.from_array(X, (55, -1))])
@pytest.mark.slow
def test_law_in_blocks_of_which_one_is_wholly_excluded(monkeypatch, put, case):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 160)
    X, _, _ = with_intruders(case)
    with dask.config.set(scheduler="synchronous"):
        draws = sample(case, put(X), n_draws=150 if case is KEPT else 300)
    assert p_value(case, np.asarray(draws)) > SIGNIFICANCE


def test_the_test_catches_rows_that_still_shape_the_law():
    X, intruders, others = with_intruders(PLAIN)
    draws = gpuvol.volume_sample(X, PLAIN.size, keep=intruders, n_draws=300, rng=0)
    assert PLAIN.p_value(others.searchsorted(draws)) < 1e-8


def test_results_are_numbered_as_x_is():
    X, intruders, others = with_intruders(PLAIN)
    X[intruders[0]] = np.nan
    sampler, plain = gpuvol.VolumeSampler(X, exclude=intruders), gpuvol.VolumeSampler(PLAIN.X)
    assert_allclose(sampler.leverage_scores()[others], plain.leverage_scores())
    assert not sampler.inclusion_probabilities(4)[intruders].any()
    rows = plain.sample(4, rng=0)
    assert sampler.log_prob(others[rows]) == pytest.approx(plain.log_prob(rows))
    assert sampler.log_prob([intruders[1], *others[rows]]) == -np.inf
    for sample in (gpuvol.leverage_sample, gpuvol.leveraged_volume_sample):
        expected = others[sample(PLAIN.X, 9, rng=0)[0]]
        assert_allclose(sample(X, 9, exclude=intruders, rng=0)[0], expected)
    X[90, 1] = np.nan
    with pytest.raises(ValueError, match="row 90, column 1"):
        gpuvol.volume_sample(X, 4, exclude=intruders)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": [3], "keep": [3]}, "row 3 is both"),
        ({"exclude": range(108)}, "every row"),
        ({"exclude": range(105)}, "3 rows that are not excluded"),
        ({"exclude": [108]}, "rows 0 to 107"),
    ],
)
def test_bad_exclusions(options, message):
    with pytest.raises(ValueError, match=message):
        gpuvol.volume_sample(PLAIN.X, 4, **options)
