"""The exact law through the paths for many columns, in float64 and in float32."""

import numpy as np
import pytest
import scipy.sparse

import gpuvol
from gpuvol.engine import matrix, wide_rows
from gpuvol.host.elimination import eliminate
from gpuvol.runtime import memory
from gpuvol.sampling import bundles, forward
from gpuvol.sampling.batched import schedule
from tests.support.laws import ALL_SUBSETS, BATCHED, SIGNIFICANCE, SKEWED, Case, fit_of_counts

CASES = ALL_SUBSETS | {f"batched: {name}": case for name, case in BATCHED.items()}
PLAIN = [name for name, case in CASES.items() if not (np.any(case.lam) or len(case.kept))]


@pytest.fixture
def as_if_wide(monkeypatch):
    """Small cases, whose law is known, take every path that is meant for many columns."""
    monkeypatch.setattr(schedule, "BUNDLES_FROM", 1)
    monkeypatch.setattr(forward, "WIDE", 1)
    monkeypatch.setattr(matrix, "WIDE", 1)
    monkeypatch.setattr(wide_rows, "NARROW_FROM", 10)
    for name in ("bundles", "forward"):
        monkeypatch.setattr(f"gpuvol.sampling.{name}.trials_at_once", lambda _: 12)


def p_value(case, home, method, dtype=np.float64, n_draws=None):
    options = case.options | {"method": method, "n_draws": n_draws or home.n_draws // 2, "rng": 1}
    return case.p_value(
        home.get(gpuvol.volume_sample(home.put(case.X.astype(dtype)), case.size, **options))
    )


@pytest.fixture
def single_on_gpu(home, monkeypatch):
    if home.xp is not np:
        monkeypatch.setattr("gpuvol.backends.cuda.batches.SINGLE_FROM", 1)


@pytest.mark.usefixtures("as_if_wide", "single_on_gpu")
class TestLaw:
    @pytest.mark.parametrize("name", CASES)
    @pytest.mark.slow
    def test_reverse(self, home, name):
        assert p_value(CASES[name], home, "fastregvol") > SIGNIFICANCE

    @pytest.mark.parametrize("name", PLAIN)
    def test_forward(self, home, name):
        assert p_value(CASES[name], home, "forward") > SIGNIFICANCE

    @pytest.mark.parametrize("method", ["fastregvol", "forward"])
    @pytest.mark.slow
    def test_float32(self, home, method):
        assert p_value(BATCHED["few heavy rows"], home, method, np.float32) > SIGNIFICANCE


@pytest.mark.usefixtures("as_if_wide")
@pytest.mark.parametrize("name", ["few heavy rows", "kept rows"])
@pytest.mark.slow
def test_law_when_read_in_blocks(monkeypatch, name):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 600)
    case = BATCHED[name]
    draws = gpuvol.volume_sample(
        case.X.astype(">f8"), case.size, **case.options, n_draws=500, rng=0
    )
    assert case.p_value(draws) > SIGNIFICANCE


@pytest.mark.parametrize("method", ["auto", "fastregvol"])
@pytest.mark.parametrize("name", BATCHED)
@pytest.mark.slow
def test_law_on_sparse_kernels(monkeypatch, name, method):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 600)
    case, options = BATCHED[name], {"method": method, "n_draws": 400, "rng": 0}
    draws = gpuvol.volume_sample(
        scipy.sparse.csr_array(case.X), case.size, **case.options, **options
    )
    assert case.p_value(draws) > SIGNIFICANCE


@pytest.mark.parametrize("method", ["fastregvol", "forward"])
def test_law_at_a_real_width(home, method):
    """Each of 200 directions has its own 12 rows, and one of those is drawn by its square."""
    rng, d = np.random.default_rng(0), 200
    lengths = np.array([1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 3, 5.0])
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 100, d)
    X = np.kron(lengths[:, None], rotation).astype(np.float32)
    n_draws = 2 if home.n_draws < 1000 else 12
    draws = home.get(gpuvol.volume_sample(home.put(X), d, method=method, n_draws=n_draws, rng=0))
    assert (np.sort(draws % d) == np.arange(d)).all()
    expected = draws.size * lengths**2 / np.square(lengths).sum()
    assert fit_of_counts(np.bincount(draws.ravel() // d, minlength=12), expected) > SIGNIFICANCE


def without_replacement(n_alive, count, rng):
    return rng.permutation(n_alive)[:count]


def against_stale_h(H, rows, thresholds, most):
    """Whatever passes against the bundle's first h goes, as long as it can go at all."""
    return eliminate(H, rows, np.where(H.diagonal() > thresholds, 1e-8, 2), most)


@pytest.mark.usefixtures("as_if_wide")
@pytest.mark.parametrize(
    "mistake",
    [{}, {"_uniform_trials": without_replacement}, {"eliminate": against_stale_h}],
    ids=["none", "without replacement", "stale h"],
)
@pytest.mark.slow
def test_the_law_test_catches_wrong_bundles(monkeypatch, mistake):
    for name, wrong in mistake.items():
        monkeypatch.setattr(bundles, name, wrong)
    case = Case(SKEWED, 4, copies=[12, 4, 2], lam=1.0)
    draws = gpuvol.volume_sample(case.X, 4, lam=1.0, method="fastregvol", n_draws=4000, rng=0)
    assert case.p_value(draws) < 1e-8 if mistake else case.p_value(draws) > SIGNIFICANCE
