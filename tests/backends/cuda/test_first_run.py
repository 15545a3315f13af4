"""What may go wrong the first time that gpuvol meets a real GPU."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpuvol
from gpuvol.backends import selfcheck
from gpuvol.backends.cuda import probe, sources
from gpuvol.cli.main import main
from gpuvol.inputs.recognize import recognize
from gpuvol.linalg.moments import Projection
from gpuvol.runtime import gpu_cache
from tests.backends.cuda.test_backend import DlpackTensor, InterfaceTensor, X, draw
from tests.support import harness
from tests.support.devices import real_cupy_or_skip


@pytest.fixture
def unprobed(stand_in, monkeypatch):
    """The stand-in, with no device tested yet, and a self-check of only one shape."""
    monkeypatch.setattr(probe, "_faults", {})
    monkeypatch.setattr(selfcheck, "check", partial(selfcheck.check, shapes=((131, 8),)))
    return stand_in


def break_cublas(stand_in, monkeypatch, device=0):
    """Double one device's products. As in CuPy, a 1 × 1 result does not come from cuBLAS."""
    right = stand_in.ndarray.__matmul__

    def wrong(left, other):
        product = right(left, other)
        return product * 2 if product.size > 1 and left.device.id == device else product

    monkeypatch.setattr(stand_in.ndarray, "__matmul__", wrong)


def test_a_gpu_that_gives_wrong_answers_fails_the_check_and_the_tests(
    unprobed, monkeypatch, capsys
):
    break_cublas(unprobed, monkeypatch)
    assert main(["info", "--check"]) == 1
    out = capsys.readouterr().out
    assert "GPU 0 gave a wrong answer" in out
    assert "MISMATCH" in out
    assert "pip install" not in out
    with pytest.raises(pytest.fail.Exception, match="wrong answer"):
        real_cupy_or_skip()


def test_the_probe_looks_at_the_device_that_holds_x(unprobed, monkeypatch):
    with unprobed.cuda.Device(1):
        on_second = unprobed.asarray(X)
    with monkeypatch.context() as patch:
        break_cublas(unprobed, patch, device=0)
        assert draw(on_second).device.id == 1
    probe._faults.clear()
    break_cublas(unprobed, monkeypatch, device=1)
    with pytest.raises(RuntimeError, match="GPU 1 gave a wrong answer"):
        draw(on_second)


def test_a_passing_shortage_of_memory_is_not_remembered(unprobed, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(unprobed.memory, "limit", 0)
        assert "ran out of memory" in probe.why_unavailable()
    assert not probe.has_passed()
    assert probe.why_unavailable() is None
    assert probe.has_passed()


def test_dask_threads_use_the_callers_device(stand_in, monkeypatch):
    used = set()
    allocate = stand_in._allocated

    def recording_allocate(data):
        used.add(stand_in._current())
        return allocate(data)

    monkeypatch.setattr(stand_in, "_allocated", recording_allocate)
    with dask.config.set(scheduler="threads"), stand_in.cuda.Device(1):
        assert_array_equal(draw(da.from_array(X, (300, -1)), backend="cupy"), draw(X))
    assert used == {1}


def test_the_limit_of_cupys_pool_holds(stand_in, monkeypatch):
    assert recognize(X, "cupy").pool.resident
    monkeypatch.setattr(stand_in._pool, "get_limit", lambda: 2 << 30)
    monkeypatch.setattr(stand_in._pool, "used_bytes", lambda: (2 << 30) - X.nbytes)
    assert not recognize(X, "cupy").pool.resident


@pytest.fixture
def device_memory(stand_in):
    """The stand-in's memory with nothing cached, and no collector of cycles to free any of it."""
    probe.require_gpu()
    gc.disable()
    stand_in.get_default_memory_pool().free_all_blocks()
    yield stand_in.memory
    gc.enable()


def any_call():
    gpuvol.leverage_scores(X[:9], backend="numpy")


def draw_from_a_sampler(pool):
    gpuvol.VolumeSampler(pool, backend="cupy").sample(8)
    any_call()  # The sampler's own arrays outlived its last call.


JOBS = {
    "ridge": lambda pool: draw(pool, backend="cupy", exclude=[3]),
    "plain": lambda pool: draw(pool, backend="cupy", lam=0, method="auto"),
    "sampler": draw_from_a_sampler,
    "fit": lambda pool: gpuvol.VolumeRegressor(4, backend="cupy").fit(pool, X[:, 0]),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("form", ["dlpack", "interface", "integers", "host", "streamed", "dask"])
def test_memory_is_given_back_unless_x_is_cupys(stand_in, device_memory, monkeypatch, form, job):
    pool = {
        "dlpack": DlpackTensor(stand_in.asarray(X)),
        "interface": InterfaceTensor(stand_in.asarray(X)),
        "integers": DlpackTensor(stand_in.asarray((100 * X).astype(np.int32))),
        "host": X,
        "streamed": X,
        "dask": da.from_array(X, (300, -1)),
    }[form]
    if form == "streamed":
        monkeypatch.setattr("gpuvol.backends.cuda.device.upload_if_it_fits", lambda _: None)
    device_memory.peak = before = device_memory.used
    with dask.config.set(scheduler="synchronous"):
        result = JOBS[job](pool)
    assert device_memory.peak > before
    assert device_memory.used == before, result
    assert device_memory.cached == 0


@pytest.mark.parametrize(
    "derive",
    [
        lambda block: block.view(np.arange(9), None),
        lambda block: block.projected(Projection(np.eye(5), np.zeros(5))),
        lambda block: block.weights(np.eye(5), None),
    ],
    ids=["view", "projection", "weights"],
)
def test_what_outlives_its_pool_is_given_back_too(device_memory, derive):
    before = device_memory.used
    derived = derive(recognize(X, "cupy").pool.as_block())
    any_call()
    del derived
    any_call()
    assert device_memory.used == before
    assert device_memory.cached == 0


@pytest.mark.parametrize(
    "call",
    [
        gpuvol.design_matrix,
        gpuvol.leverage_scores,
        lambda pool: gpuvol.design_scores(pool, np.arange(8)),
        lambda pool: gpuvol.fit_subset(pool, np.arange(8), X[:8, 0]),
        lambda pool: gpuvol.subset_pinv(pool, np.arange(8)),
        lambda pool: gpuvol.lam_for_dimension(pool, 2),
        lambda pool: gpuvol.leverage_sample(pool, 8),
        lambda pool: gpuvol.leveraged_volume_sample(pool, 8),
        lambda pool: gpuvol.refined_sample(pool, 8),
        lambda pool: gpuvol.VolumeRegressor(8).fit(X, X[:, 1]).predict(pool),
        lambda pool: gpuvol.VolumeSampler(pool, lam=1.0, method="fastregvol").sample(8),
        lambda pool: gpuvol.VolumeSampler(pool).log_prob(np.arange(8)),
        lambda pool: gpuvol.VolumeSampler(pool).leverage_scores(),
        lambda pool: gpuvol.VolumeSampler(pool).inclusion_probabilities(8),
    ],
)
def test_every_function_gives_memory_back(stand_in, device_memory, call):
    tensor = DlpackTensor(stand_in.asarray(X))
    device_memory.peak = before = device_memory.used
    call(tensor)
    assert device_memory.peak > before
    assert device_memory.cached == 0


def test_a_study_gives_memory_back_after_each_step(stand_in, device_memory, tmp_path):
    tensor = DlpackTensor(stand_in.asarray(X))
    study = gpuvol.Study(tensor, random_state=0)
    rows = study.select(12)
    assert device_memory.cached == 0
    study.write_labels(tmp_path / "labels.csv")
    assert device_memory.cached == 0
    study.read_labels(tmp_path / "labels.csv")
    assert device_memory.cached == 0
    study.add_labels(rows, X[rows, 1])
    study.fit()
    assert device_memory.cached == 0


@pytest.mark.parametrize("make", [gpuvol.Study, gpuvol.VolumeSampler])
def test_an_uploaded_x_goes_back_with_its_owner(device_memory, make):
    before = device_memory.used
    owner = make(X, backend="cupy")
    assert device_memory.used >= before + X.nbytes
    del owner
    assert device_memory.used == before
    assert device_memory.cached == 0


@pytest.mark.parametrize("make", [gpuvol.Study, gpuvol.VolumeSampler])
def test_collecting_garbage_never_takes_the_pools_lock(stand_in, device_memory, monkeypatch, make):
    """CuPy may hold that lock when the collector starts, and the thread would wait for itself."""
    cycle = [make(X, backend="cupy")]
    cycle.append(cycle)
    releases = []
    monkeypatch.setattr(stand_in._pool, "free_all_blocks", lambda: releases.append(True))
    del cycle
    gc.collect()
    assert not releases
    any_call()
    assert releases


def test_cupys_pool_is_left_alone_if_x_is_cupys(stand_in, monkeypatch):
    releases = []
    monkeypatch.setattr(gpu_cache, "_releases", {})  # Earlier tests may have left guards.
    monkeypatch.setattr(stand_in._pool, "free_all_blocks", lambda: releases.append(True))
    for job in JOBS.values():
        job(stand_in.asarray(X))
    assert not releases


def test_running_out_of_memory_inside_a_sort(stand_in, monkeypatch):
    def no_room(_):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr(stand_in, "argsort", no_room)
    with pytest.raises(MemoryError, match=r"GPU 0 ran out of memory.*backend='numpy'"):
        draw(stand_in.asarray(X))


def test_bfloat16_on_the_device(stand_in):
    halves = X.astype(pytest.importorskip("ml_dtypes").bfloat16)
    expected = draw(halves.astype(np.float32))
    assert_array_equal(draw(stand_in.asarray(halves)).get(), expected)
    assert_array_equal(draw(halves, backend="cupy"), expected)


def test_threads_may_build_the_harness_at_once(stand_in, monkeypatch, tmp_path):
    monkeypatch.setattr(harness, "BUILD", tmp_path)
    both_compiled = threading.Barrier(2)
    run = harness.subprocess.run

    def run_and_wait(*arguments, **options):
        run(*arguments, **options)
        both_compiled.wait(60)

    monkeypatch.setattr(harness.subprocess, "run", run_and_wait)
    with ThreadPoolExecutor(2) as executor:
        code = sources.kernel_source("screen")
        list(executor.map(lambda _: harness.build(code, ["screen"]), range(2)))
    assert [file.suffix for file in tmp_path.iterdir()] == [".so"]
