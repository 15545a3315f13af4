"""The kernels against NumPy, and proof that these checks notice a broken one."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import gpuvol
from gpuvol.backends import selfcheck
from gpuvol.backends.cuda import sources
from gpuvol.cli.main import main
from gpuvol.linalg.moments import Moments
from tests.support import harness
from tests.support.devices import ALL_TARGETS

ROOT = Path(__file__).parents[3]
N_VERDICTS = 12  # The self-check reports on this many kernels.

sanitizer = pytest.mark.skipif(not ALL_TARGETS, reason="the sanitizer needs GPUVOL_ALL_TARGETS=1")


@pytest.fixture(autouse=True)
def _one_blas_thread():
    """NumPy's answers take hundreds of small factorizations, which threads slow on a busy CPU."""
    with threadpool_limits(1, user_api="blas"):
        yield


def check(shapes):
    from gpuvol.backends.cuda.block import CudaBlock

    return selfcheck.check(CudaBlock, shapes)


@pytest.mark.parametrize("shape", [(127, 7), (128, 16), (129, 17), (257, 90), (513, 2)], ids=str)
def test_kernels_agree_with_numpy(cupy, shape):
    verdicts = check([shape])
    assert len(verdicts) == N_VERDICTS
    assert all(verdicts.values()), verdicts


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("d", "n_draws"), [(8, 1), (90, 4), (512, 33), (7001, 2)])
def test_downdate(cupy, d, n_draws, order):
    from gpuvol.backends.cuda import launch, launch_regvol

    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, d))
    v = rng.normal(size=(n_draws, d)) / np.sqrt(4 * d)
    h = rng.random((n_draws, 300))
    expected = np.maximum(h - (v @ X.T) ** 2, 0)

    matrix = launch.Matrix(cupy.asarray(X).astype(float, order=order))
    device_h = cupy.asarray(h)
    tile_sums = cupy.empty((n_draws, 3), dtype=float)
    launch_regvol.downdate(matrix, cupy.asarray(v), device_h, tile_sums)
    assert_allclose(device_h.get(), expected, atol=1e-12)
    assert_allclose(tile_sums.get(), np.add.reduceat(expected, [0, 128, 256], axis=1))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("n_rows", [0, 1, 9001])  # The last makes more parts than threads.
def test_moments_of_awkward_columns(cupy, n_rows, order):
    from gpuvol.backends.cuda.block import CudaBlock

    noise = np.random.default_rng(0).normal(1, size=n_rows)
    with_blanks = np.where(noise > 0, np.nan, noise)
    with_outlier_first = np.where(np.arange(n_rows) == 0, 1e9, noise)
    constant = np.full(n_rows, 0.1)
    empty = np.full(n_rows, np.nan)
    scaled_and_shifted = [1e200 * noise, 1e-200 * noise, 1e6 + noise]
    X = np.column_stack([constant, empty, with_blanks, with_outlier_first, *scaled_and_shifted])

    moments = CudaBlock(cupy.asarray(X).astype(float, order=order)).moments()
    expected = np.hstack([Moments.of_column(column) for column in X.T])
    assert_allclose(np.array(moments)[:, 1:], expected[:, 1:], rtol=1e-9)
    assert moments.spread[0] == 0


def test_column_peaks_show_nan_and_infinity(cupy):
    from gpuvol.backends.cuda.block import CudaBlock

    X = np.ones((1200, 5))
    X[700] = [-3, 2, np.nan, np.inf, -np.inf]
    assert_array_equal(
        CudaBlock(cupy.asarray(X)).column_peaks(np.arange(5)), [3, 2, np.nan, np.inf, np.inf]
    )


def test_a_pick_among_more_sums_than_threads(cupy):
    X = np.random.default_rng(0).normal(size=(40_000, 2))
    options = {"size": len(X) - 5, "method": "regvol", "rng": 0}
    rows = gpuvol.volume_sample(cupy.asarray(X), **options).get()
    assert_array_equal(rows, gpuvol.volume_sample(X, **options))


def test_offsets_past_32_bits(stand_in, tmp_path):
    from gpuvol.backends.cuda.block import CudaBlock

    def far_apart(values, start):
        """Spread the rows over a sparse file, in which the gaps take no room."""
        pitch = (1 << 32) // (len(values) - 2)
        X = np.memmap(tmp_path / str(values.dtype), values.dtype, "w+", shape=(len(values), pitch))
        X[:, :3] = values
        return CudaBlock(stand_in.ndarray(X[:, :3], 0), start)

    assert all(selfcheck.check(far_apart, [(130, 3)]).values())


@pytest.fixture
def mutate(stand_in, monkeypatch):
    """Give a function that replaces one piece of a kernel's source, for the length of a test."""
    from gpuvol.backends.cuda import launch

    def forget():
        launch._module.cache_clear()
        launch._kernel.cache_clear()

    def apply(kernel, old, new=""):
        original = sources.kernel_source
        assert original(kernel).count(old) == 1
        mutated = {kernel: original(kernel).replace(old, new)}
        monkeypatch.setattr(
            sources, "kernel_source", lambda name: mutated.get(name) or original(name)
        )
        forget()

    yield apply
    forget()


@pytest.mark.parametrize(
    ("kernel", "barrier"),
    [
        ("leverages", "Everyone has finished with these columns."),
        ("leverages", "The columns are loaded."),
        ("leverages", "Every warp has left its shares."),
        ("pick", "x is complete."),
        ("grams", "The rows are loaded."),
        ("merge_moments", "The last round's results are complete."),
        ("forms", "Every warp has left its sum."),
    ],
)
def test_a_missing_barrier_is_noticed(mutate, kernel, barrier):
    mutate(kernel, f"__syncthreads();  // {barrier}")
    assert not all(check([(131, 37)]).values())


def error_of_z(stand_in):
    """Return how far Z is from the inverse Gram matrix, after some removals from several draws."""
    from gpuvol.backends.cuda.block import CudaBlock

    X = np.random.default_rng(0).normal(size=(90, 70))
    removals = CudaBlock(stand_in.asarray(X)).removals(np.ones(90, dtype=bool), np.arange(4), None)
    removals.restart(np.array([np.linalg.inv(np.linalg.qr(X, mode="r"))] * 4))
    removals.remove(range(3))
    return np.abs(removals._state.Z.get() - np.linalg.inv(removals.grams())).max()


def test_a_missing_barrier_before_the_update_of_z_is_noticed(stand_in, mutate):
    """The self-check sees only the rows that go, and a small error in Z seldom changes those."""
    assert error_of_z(stand_in) < 1e-10
    mutate("pick", "__syncthreads();  // z is scaled.")
    assert error_of_z(stand_in) > 1e-6


@pytest.mark.slow
def test_the_self_check_reaches_the_kernels_of_a_wide_pick(mutate):
    mutate("add_outer", "of_row[k] + multiple", "of_row[k] - multiple")
    assert not check(selfcheck.SHAPES[-1:])["pick and downdate"]


def test_a_missing_barrier_that_lets_threads_part_ways_is_noticed(stand_in):
    """Without this barrier, `pick` may take a row out of bounds. So it gets a process to spoil."""
    result = check_in_new_process("__syncthreads();  // Every warp has left its last thread.", "")
    assert "RuntimeError: some threads wait at a barrier" in result.stderr


def test_a_barrier_that_some_threads_skip_is_noticed(mutate):
    mutate("leverages", "__syncthreads();  // The columns", "if (threadIdx.x) __syncthreads();  //")
    with pytest.raises(RuntimeError, match="barrier"):
        check([(131, 37)])


def test_info_check_passes(cupy, capsys):
    assert main(["info", "--check", "--backend", "cupy"]) == 0
    assert capsys.readouterr().out.partition("cupy kernels")[2].count(" ok") == N_VERDICTS


def test_info_check_fails_on_a_wrong_kernel(mutate, monkeypatch, capsys):
    mutate("leverages", "__syncthreads();  // The columns are loaded.")
    monkeypatch.setattr(selfcheck, "check", partial(selfcheck.check, shapes=((131, 37),)))
    assert main(["info", "--check"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


SELF_CHECK = """
import sys
import gpuvol
from gpuvol.backends import selfcheck
from gpuvol.backends.cuda import sources
from tests.support.stand_in import cupy_stand_in

original = sources.kernel_source
sources.kernel_source = lambda name: original(name).replace(*sys.argv[1:] or ("", ""))
with cupy_stand_in():
    from gpuvol.backends.cuda.block import CudaBlock
    sys.exit(not all(selfcheck.check(CudaBlock, [(131, 9)]).values()))
"""


def check_in_new_process(*mutation, environment=None):
    """Run the self-check on the stand-in. A mutation is a text and its replacement."""
    command = [sys.executable, "-c", SELF_CHECK, *mutation]
    return subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)


def sanitized_environment():
    """Return the variables that put a new process under AddressSanitizer."""

    def library(name):
        return subprocess.check_output([harness.COMPILER, f"-print-file-name={name}"], text=True)

    preload = [library(name).strip() for name in ("libasan.so", "libstdc++.so")]
    if not all(map(os.path.exists, preload)):
        pytest.skip("g++ has no AddressSanitizer here")
    return os.environ | {"LD_PRELOAD": " ".join(preload), "ASAN_OPTIONS": "detect_leaks=0"}


def run_sanitized(*mutation):
    """Run the self-check under AddressSanitizer."""
    return check_in_new_process(*mutation, environment=sanitized_environment())


@sanitizer
def test_kernels_stay_in_bounds_under_address_sanitizer(stand_in):
    result = run_sanitized()
    assert result.returncode == 0, result.stderr


@sanitizer
def test_every_layout_stays_in_bounds_under_address_sanitizer(stand_in):
    tests = Path(__file__).with_name("test_layouts.py")
    # Whole draws would take too long. With -s, the sanitizer's report is not captured and lost.
    command = [sys.executable, "-m", "pytest", "-s", tests, "-k", "stand_in and not wide_draw"]
    result = subprocess.run(
        command, env=sanitized_environment(), cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


@sanitizer
def test_a_missing_bounds_check_is_noticed(stand_in):
    result = run_sanitized("if (row < n_rows) out[", "out[")
    assert "ERROR: AddressSanitizer" in result.stderr
    assert "in void leverages<" in result.stderr


def test_downdate_does_not_read_removed_rows(stand_in, tmp_path):
    """The removed rows lie past the end of a mapped file, where a read would kill the process."""
    code = f"""import numpy as np, os
from tests.support.stand_in import cupy_stand_in
with cupy_stand_in() as cupy:
    from gpuvol.backends.cuda import launch, launch_regvol
    X = np.memmap({str(tmp_path / "X")!r}, float, "w+", shape=(200, 1024))
    os.truncate(X.filename, 64 * 8192)
    h, sums = cupy.asarray(np.arange(200.0)[None] < 64).astype(float), cupy.zeros((1, 2), float)
    launch_regvol.downdate(launch.Matrix(cupy.ndarray(X, 0)), cupy.zeros((1, 1024), float), h, sums)
    print(sums.get().sum())"""
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT) == b"64.0\n"
