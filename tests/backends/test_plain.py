"""The plain backend states the protocol, the compiled one agrees with it, and size chooses."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.backends import selfcheck
from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.plain import PlainBlock
from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.linalg import blas
from gpuvol.linalg.moments import Projection, Scaling
from gpuvol.runtime.jit import Kernel
from gpuvol.runtime.progress import silent
from tests.support.paths import on_path

X = np.random.default_rng(0).standard_t(3, (4177, 8))
FACTOR = np.linalg.inv(np.linalg.cholesky(X.T @ X).T)
ROWS = np.array([4176, 3, 3, 900])
SCALING = Scaling(columns=np.array([0, 2, 7]), means=X[0, :3], scales=1 + np.abs(X[1, :3]))
PROJECTION = Projection(matrix=X[:8, :3], offset=X[9, :3])
CLOCKS = Clocks(key=(1 << 63) - 1, keep=np.array([1005, 1100]))
EDGES = np.array([0, 0.01, 0.1, 0.1, 0.4, 1])
STAGES = (range(1, 4), range(4, 5))


def swept(block):
    sums, factor, suspects = block.batches(CLOCKS, EDGES).sweep(STAGES, FACTOR, np.eye(8), silent)
    return np.concatenate([sums.ravel(), factor.ravel(), np.sort(suspects)])


def survivors(block):
    removals = block.removals(np.arange(len(X)) > 0, np.array([5, 6]), FACTOR)
    removals.restart(np.array([np.eye(8)] * 2))
    removals.remove(range(50))
    return removals.survivors(len(X) - 51)


READINGS = {
    "take": lambda block: block.take(ROWS),
    "fetch": lambda block: block.fetch(ROWS, FACTOR),
    "copy_rows": lambda block: block.copy_rows(ROWS, 0, SCALING).on_host(),
    "view": lambda block: block.view(None, SCALING).on_host(),
    "projected": lambda block: block.projected(PROJECTION).on_host(),
    "column_peaks": lambda block: block.column_peaks(np.array([0, 2, 7])),
    "moments": lambda block: block.moments(),
    "times": lambda block: block.times(X[0]),
    "gram": lambda block: block.gram(PROJECTION.matrix),
    "leverages": lambda block: block.leverages(FACTOR, ROWS),
    "cross_gram": lambda block: np.vstack(block.cross_gram(FACTOR[:, :3])),
    "weights": lambda block: block.weights(FACTOR, None).at(np.linspace(0, 7, 50)),
    "batch rows": lambda block: block.batches(CLOCKS, EDGES).rows(3),
    "sweep": swept,
    "removals": survivors,
}


@pytest.mark.parametrize("name", READINGS)
@pytest.mark.parametrize("stored", [X, X.astype(np.float32, order="F")], ids=["f8", "f4"])
def test_the_compiled_block_agrees_with_the_plain_one(name, stored):
    read = READINGS[name]
    with on_path("plain"):
        expected = read(PlainBlock(stored, 1000))
    assert_allclose(read(CpuBlock(stored, 1000)), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", ["moments", "copy_rows", "column_peaks"])
def test_both_blocks_treat_blanks_alike(name):
    blanks = X.copy()
    blanks[::3, 0] = np.nan
    blanks[:, 1] = np.nan
    read = READINGS[name]
    assert_allclose(read(CpuBlock(blanks)), read(PlainBlock(blanks)), rtol=1e-10)


def test_the_plain_block_passes_the_self_check():
    with on_path("plain"):
        verdicts = selfcheck.check(PlainBlock, shapes=((131, 1), (300, 8)))
    assert [name for name, agreed in verdicts.items() if not agreed] == []


@pytest.mark.parametrize("order", [1, 2, 9])
@pytest.mark.parametrize("path", ["plain", "compiled"])
def test_triangles(path, order):
    matrix = np.random.default_rng(0).random((order, order))
    upper = np.triu(matrix)
    with on_path(path):
        blas.mirror(matrix)
    assert_array_equal(matrix, upper + np.triu(upper, 1).T)
    blas.clear_lower(matrix)
    assert_array_equal(matrix, upper)


@pytest.fixture
def kernel_calls(monkeypatch):
    calls = []
    call = Kernel.__call__

    def recording_call(kernel, *arguments):
        calls.append(kernel)
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", recording_call)
    return calls


@pytest.mark.parametrize(
    "options",
    [
        {"size": 16},
        {"size": 1000, "ordered": True},
        {"size": 3, "lam": 1.0},
        {"size": 200, "keep": [1, 2, 3], "ordered": True},
        {"size": 3, "lam": 1.0, "method": "fastregvol"},
        {"size": 2000, "lam": 1.0, "method": "fastregvol"},
    ],
    ids=str,
)
def test_a_small_draw_calls_no_kernel_and_gives_the_same_rows(kernel_calls, options):
    with on_path("by size"):
        rows = gpuvol.volume_sample(X, **options, n_draws=3, rng=0)
    assert not kernel_calls
    assert_array_equal(gpuvol.volume_sample(X, **options, n_draws=3, rng=0), rows)
    assert kernel_calls


@pytest.mark.parametrize(
    ("copies", "options"),
    [
        (20, {}),
        (1, {"n_draws": 20}),
        (1, {"n_draws": 20, "lam": 1.0}),
        (1, {"n_draws": 20, "method": "fastregvol"}),
        (1, {"method": "regvol"}),
    ],
    ids=str,
)
def test_much_work_goes_to_the_kernels(kernel_calls, copies, options):
    with on_path("by size"):
        gpuvol.volume_sample(np.tile(X, (copies, 1)), 16, **options)
    assert kernel_calls


def test_a_small_study_does_not_import_numba(frame, tmp_path):
    frame.to_csv(tmp_path / "pool.csv", index=False)
    code = """import os, sys
from gpuvol.cli.main import main
os.chdir(sys.argv[1])
for command in (
    "select pool.csv --target price --size 20 --ordered -o labels.csv",
    "select pool.csv --target price --size 10 --labelled labels.csv --refine -o more.csv",
    "fit pool.csv labels.csv --target price -o predictions.csv",
):
    assert main(command.split()) == 0
assert "numba" not in sys.modules"""
    result = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
