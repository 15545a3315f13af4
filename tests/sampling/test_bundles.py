"""The exact law through the paths for many columns, and for float32, blocks and sparse rows.

A reverse draw's rows follow from the seed, however X is stored. So other forms of X are compared
with the dense float64 draws that are counted here and in test_law.py. Forward sampling proposes
rows by bounds that depend on the form, and so its draws, which are cheap, are always counted.
"""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpuvol
from gpuvol.cpu_kernels import dense
from gpuvol.runtime import memory
from gpuvol.sampling import bundles, forward
from gpuvol.sampling.elimination import eliminate
from gpuvol.sampling.fastregvol import schedule
from tests.support.laws import (
    ALL_SUBSETS,
    BATCHED,
    SIGNIFICANCE,
    SKEWED,
    Case,
    fit_of_counts,
    sampler_of,
)
from tests.support.paths import prefer_narrow_factors

N_COUNTED = 750
N_COMPARED = 30
SMALL_BLOCK_BYTES = 600  # Every batched case is then larger than one block.

CASES = ALL_SUBSETS | {f"batched: {name}": case for name, case in BATCHED.items()}
PLAIN = [name for name, case in CASES.items() if case.is_plain]


@pytest.fixture
def as_if_wide(monkeypatch):
    """Small cases, whose law is known, take every path that is meant for many columns."""
    monkeypatch.setattr(schedule, "BUNDLES_FROM", 1)
    monkeypatch.setattr(forward, "WIDE", 1)
    monkeypatch.setattr(dense, "WIDE", 1)
    prefer_narrow_factors(monkeypatch)
    for name in ("bundles", "forward"):
        monkeypatch.setattr(f"gpuvol.sampling.{name}.trials_at_once", lambda _: 12)


def check_law(case, home, method, dtype=np.float64):
    sample = sampler_of(case, method)
    X = case.X.astype(dtype)
    if method == "forward":
        # Each backend rounds the bounds in its own way, so even the harness's draws are counted.
        draws = home.get(sample(home.put(X), n_draws=N_COUNTED))
        assert case.p_value(draws) > SIGNIFICANCE
    else:
        home.check_law(sample, X, case.p_value, n_draws=N_COUNTED)


def check_other_form(monkeypatch, case, X, method):
    """Check the draws from X, which is the case's pool in a form that is not copied whole."""
    sample = sampler_of(case, method)
    goes_forward = method == "auto" and case.is_plain
    if goes_forward:
        monkeypatch.setattr(memory, "BLOCK_BYTES", SMALL_BLOCK_BYTES)
        assert case.p_value(sample(X, n_draws=N_COUNTED)) > SIGNIFICANCE
    else:
        expected = sampler_of(case, "fastregvol")(case.X, n_draws=N_COMPARED)
        monkeypatch.setattr(memory, "BLOCK_BYTES", SMALL_BLOCK_BYTES)
        assert_array_equal(sample(X, n_draws=N_COMPARED), expected)


@pytest.fixture
def single_on_gpu(home, monkeypatch):
    if home.xp is not np:
        monkeypatch.setattr("gpuvol.backends.cuda.batches.SINGLE_FROM", 1)


@pytest.mark.usefixtures("as_if_wide", "single_on_gpu")
class TestLaw:
    @pytest.mark.parametrize("name", CASES)
    @pytest.mark.slow
    def test_reverse(self, home, name):
        check_law(CASES[name], home, "fastregvol")

    @pytest.mark.parametrize("name", PLAIN)
    def test_forward(self, home, name):
        check_law(CASES[name], home, "forward")

    @pytest.mark.parametrize("method", ["fastregvol", "forward"])
    @pytest.mark.slow
    def test_float32(self, home, method):
        case = BATCHED["few heavy rows"]  # Float32 holds its entries exactly.
        if method == "fastregvol" and home.xp is np:
            sample = partial(sampler_of(case, method), n_draws=N_COMPARED)
            assert_array_equal(sample(case.X.astype(np.float32)), sample(case.X))
        else:
            check_law(case, home, method, np.float32)


@pytest.mark.usefixtures("as_if_wide")
@pytest.mark.parametrize("name", ["few heavy rows", "kept rows"])
@pytest.mark.slow
def test_law_when_read_in_blocks(monkeypatch, name):
    case = BATCHED[name]
    check_other_form(monkeypatch, case, case.X.astype(">f8"), "auto")


@pytest.mark.parametrize("method", ["auto", "fastregvol"])
@pytest.mark.parametrize("name", BATCHED)
@pytest.mark.slow
def test_law_on_sparse_kernels(monkeypatch, name, method):
    case = BATCHED[name]
    check_other_form(monkeypatch, case, scipy.sparse.csr_array(case.X), method)


@pytest.mark.parametrize("method", ["fastregvol", "forward"])
def test_law_at_a_real_width(home, method):
    """Each of 200 directions has its own 12 rows, and one of those is drawn by its square."""
    rng = np.random.default_rng(0)
    d = 200
    lengths = np.array([1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 3, 5.0])
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 100, d)
    X = np.kron(lengths[:, None], rotation).astype(np.float32)
    n_draws = 2 if home.is_emulated else 12
    draws = home.get(gpuvol.volume_sample(home.put(X), d, method=method, n_draws=n_draws, rng=0))
    assert (np.sort(draws % d) == np.arange(d)).all()
    expected = draws.size * lengths**2 / np.square(lengths).sum()
    assert fit_of_counts(np.bincount(draws.ravel() // d, minlength=12), expected) > SIGNIFICANCE


def without_replacement(n_alive, count, rng):
    return rng.permutation(n_alive)[:count]


def against_stale_h(H, rows, thresholds, most, small):
    """Whatever passes against the bundle's first h goes, as long as it can go at all."""
    return eliminate(H, rows, np.where(H.diagonal() > thresholds, 1e-8, 2), most, small)


@pytest.mark.usefixtures("as_if_wide")
@pytest.mark.parametrize(
    "mistake",
    [{}, {"_uniform_picks": without_replacement}, {"eliminate": against_stale_h}],
    ids=["none", "without replacement", "stale h"],
)
@pytest.mark.slow
def test_the_law_test_catches_wrong_bundles(monkeypatch, mistake):
    for name, wrong in mistake.items():
        monkeypatch.setattr(bundles, name, wrong)
    case = Case(SKEWED, 4, copies=[12, 4, 2], lam=1.0)
    draws = gpuvol.volume_sample(case.X, 4, lam=1.0, method="fastregvol", n_draws=4000, rng=0)
    if mistake:
        assert case.p_value(draws) < 1e-8
    else:
        assert case.p_value(draws) > SIGNIFICANCE
