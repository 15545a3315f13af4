"""Dead, tiny and dependent columns change neither law nor rank, and cost only their share."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpuvol
from gpuvol.backends.cpu.block import HostBlock
from gpuvol.cpu_kernels import dense
from gpuvol.linalg import factorizations, float32_bounds
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import precision_of
from gpuvol.sampling import forward, roots
from tests.support.laws import SIGNIFICANCE, Case, sampler_of
from tests.support.paths import allow_float32_sums, prefer_narrow_factors

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly dependent")

N_COUNTED = 1000

# Float32 rounds these entries, and so their sums too.
KINDS = np.float32([[1.1, 0.3, 0.2], [-1.2, 2.1, 0.1], [0.7, -0.9, 1.3], [3.1, 3.3, -2.9]])
CASE = Case(KINDS, 4, copies=[50, 14, 12, 2])

# None of these changes the span of the columns by more than rounding.
SPOILERS = {
    "nothing": lambda X: X,
    "dead": lambda X: np.insert(X, [0, 2], 0, axis=1),
    "tiny": lambda X: X * np.array([1, 2.0**-110 if X.itemsize == 4 else 2.0**-700, 1], X.dtype),
    "dependent": lambda X: np.column_stack([X, X[:, 0] / 3 - X[:, 2]]),
    "all three": lambda X: SPOILERS["dead"](
        SPOILERS["dependent"](X) * X.dtype.type(2.0**-110) ** np.eye(4, dtype=X.dtype)[3]
    ),
}


@pytest.fixture
def sums(monkeypatch):
    """Count the kinds of sum over the rows of a CPU block, leaving out pilots."""
    counts = Counter()

    def spy_on(name, kind_of):
        method = getattr(HostBlock, name)

        def spy(block, *arguments, **options):
            if block.shape[0] > 1024 or block.shape[0] == len(CASE.X):
                counts[kind_of(*arguments, **options)] += 1
            return method(block, *arguments, **options)

        monkeypatch.setattr(HostBlock, name, spy)

    def kind_of_gram(basis, in_float32=False):
        return "whitened" if basis is not None else "float32" if in_float32 else "float64"

    spy_on("gram", kind_of_gram)
    spy_on("cross_gram", lambda _: "second look")
    spy_on("weights", lambda _, bound: "leverages" if bound is None else "bounds")
    return counts


@pytest.fixture(params=["panels", "wide"])
def as_if_large(request, monkeypatch):
    allow_float32_sums(monkeypatch)
    prefer_narrow_factors(monkeypatch)
    monkeypatch.setattr(factorizations, "MANY_COLUMNS", 1)
    if request.param == "wide":
        monkeypatch.setattr(dense, "WIDE", 1)
        monkeypatch.setattr(forward, "WIDE", 1)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spoiler", SPOILERS)
class TestLaw:
    def test_forward(self, sums, spoiler, dtype):
        X = SPOILERS[spoiler](CASE.X.astype(dtype))
        assert CASE.p_value(sampler_of(CASE, "forward")(X, n_draws=N_COUNTED)) > SIGNIFICANCE
        assert sums[np.dtype(dtype).name] == 1
        assert bool(sums["second look"]) == (spoiler not in ("nothing", "dead"))
        assert not sums["whitened"]

    def test_reverse(self, spoiler, dtype):
        X = SPOILERS[spoiler](CASE.X.astype(dtype))
        assert CASE.p_value(sampler_of(CASE, "fastregvol")(X, n_draws=200)) > SIGNIFICANCE


@pytest.mark.parametrize("method", ["forward", "fastregvol"])
@pytest.mark.slow
def test_law_in_blocks_whose_columns_are_dead_in_some(monkeypatch, method):
    case = Case([[1, 0, 0], [1, 2, 0], [1, 1, 1], [1, 0, 2]], 4, copies=[70, 5, 2, 1])
    X = SPOILERS["all three"](case.X).astype(">f8")
    monkeypatch.setattr(memory, "BLOCK_BYTES", 1500)
    assert case.p_value(sampler_of(case, method)(X, n_draws=300)) > SIGNIFICANCE


@pytest.mark.parametrize("method", ["forward", "fastregvol"])
def test_law_on_a_gpu(cupy, monkeypatch, method):
    allow_float32_sums(monkeypatch)
    monkeypatch.setattr("gpuvol.backends.cuda.batches.SINGLE_FROM", 1)
    X = SPOILERS["all three"](CASE.X.astype(np.float32))
    sampler = gpuvol.VolumeSampler(cupy.asarray(X), method=method)
    assert sampler.rank == 3
    assert sampler._prepared.summary.rounding
    if method == "forward":
        assert CASE.p_value(sampler.sample(4, n_draws=N_COUNTED, rng=1).get()) > SIGNIFICANCE
    else:
        expected = gpuvol.volume_sample(X, 4, method=method, n_draws=10, rng=1, backend="numpy")
        assert np.array_equal(sampler.sample(4, n_draws=10, rng=1).get(), expected)


@pytest.mark.usefixtures("as_if_large")
class TestTheLawTestFails:
    def p_value(self):
        X = SPOILERS["dependent"](CASE.X.astype(np.float32))
        return CASE.p_value(sampler_of(CASE, "forward")(X, n_draws=N_COUNTED))

    def test_if_rounding_is_taken_for_a_direction(self, monkeypatch):
        monkeypatch.setattr(factorizations, "resolved", lambda singular, *_, **__: singular > 0)
        assert self.p_value() < 1e-8

    def test_if_a_direction_is_dropped(self, monkeypatch):
        whitener = factorizations.whitener_for_many_rows
        monkeypatch.setattr(
            factorizations, "whitener_for_many_rows", lambda *a: whitener(*a)[:, 1:]
        )
        assert self.p_value() < 1e-8

    def test_if_a_bound_is_false(self, monkeypatch):
        bounds = float32_bounds.Float32Factor.bounds
        capped = lambda *arguments: bounds(*arguments).clip(max=0.03)  # noqa: E731
        monkeypatch.setattr(float32_bounds.Float32Factor, "bounds", capped)
        assert self.p_value() < 1e-8


def wide_rows(dtype, n_rows=9000, n_columns=200):
    rng = np.random.default_rng(0)
    return (rng.normal(size=(n_rows, n_columns)) + 0.5).astype(dtype)


def after_layer_norm(X):
    centred = X - X.mean(axis=1, keepdims=True)
    return centred / centred.std(axis=1, keepdims=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("spoil", "rank", "n_second_looks"),
    [
        (lambda X: np.insert(X, [3, 3, 90], 0, axis=1), 200, 0),
        (lambda X: X * np.where(np.arange(200) % 70, 1, 1e-32).astype(X.dtype), 200, None),
        (after_layer_norm, 199, 1),
    ],
    ids=["dead", "tiny", "layer norm"],
)
def test_a_few_bad_columns_take_no_second_gram_matrix(sums, dtype, spoil, rank, n_second_looks):
    X = spoil(wide_rows(dtype))
    sampler = gpuvol.VolumeSampler(X)
    rows = sampler.sample(rank, rng=0)
    if n_second_looks is None:  # Float64 can square 1e-32.
        n_second_looks = int(dtype is np.float32)
    expected = {np.dtype(dtype).name: 1, "second look": n_second_looks, "bounds": 1}
    assert sums == Counter(expected)
    assert sampler.rank == rank
    assert np.isfinite(sampler.log_prob(rows))


def test_a_sweep_with_dead_columns_needs_no_basis(monkeypatch):
    X = np.insert(after_layer_norm(wide_rows(np.float64)), 5, 0, axis=1)
    bases = []
    kernels = dense.DenseMatrix._kernels
    spy = lambda matrix, job: bases.append(job.basis) or kernels(matrix, job)  # noqa: E731
    monkeypatch.setattr(dense.DenseMatrix, "_kernels", spy)
    assert len(gpuvol.volume_sample(X, 198, keep=[7], rng=0)) == 198
    assert bases
    assert all(basis is None for basis in bases)


@pytest.mark.parametrize("method", ["forward", "fastregvol"])
@pytest.mark.parametrize(("dtype", "bump"), [("f4", 1e-3), ("f4", 1), ("f8", 1e-9), ("f8", 1e-3)])
def test_a_direction_on_one_row_puts_it_in_every_draw(method, dtype, bump):
    X = wide_rows(dtype)
    X = np.column_stack([X, X[:, 0] + X[:, 1], np.zeros(len(X), dtype)])
    X[4321, 200] += bump
    draws = gpuvol.volume_sample(X, 201, method=method, n_draws=3, rng=0)
    assert (draws == 4321).any(axis=1).all()


@st.composite
def spoiled_matrices(draw):
    """Columns that depend on others and on each other, up to noise of any size."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    X = rng.standard_t(5, (8300, 130)) + draw(st.sampled_from([0, 1]))
    for column in range(draw(st.integers(1, 6))):
        others = rng.choice(np.arange(column + 1, 130), draw(st.sampled_from([1, 3, 100])))
        X[:, column] = X[:, others] @ rng.normal(size=len(others))
        noise = draw(st.sampled_from([0, 1e-15, 1e-11, 1e-9, 2e-5, 1e-3, 0.05]))
        X[:, column] += noise * np.abs(X[:, column]).mean() * rng.normal(size=len(X))
    X[:, 10] = X[:, draw(st.sampled_from([0, 10]))]
    X[:, [0, 20]] *= draw(st.sampled_from([0, 1e-32, 1, 1e25]))
    return X.astype(draw(st.sampled_from([np.float32, np.float64])))


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(spoiled_matrices())
@pytest.mark.slow
def test_the_rank_and_span_are_those_of_an_svd_of_all_rows(X):
    reference = factorizations.whitener(np.linalg.qr(X.astype(float), "r"), precision_of(X.dtype))
    whitener = gpuvol.VolumeSampler(X)._prepared.whitener
    assert whitener.shape == reference.shape
    leverages = np.square(X @ whitener).sum(axis=1)
    assert_allclose(leverages, np.square(X @ reference).sum(axis=1), rtol=1e-4)


def test_a_residual_that_overlaps_too_much_is_read_again(sums, monkeypatch):
    monkeypatch.setattr(roots, "_RESOLUTION", 0)
    X = after_layer_norm(wide_rows(np.float32))
    whitener = gpuvol.VolumeSampler(X)._prepared.whitener
    assert sums["second look"] == 2
    assert_allclose(np.square(X @ whitener).sum(axis=0), np.ones(199), rtol=1e-4)
