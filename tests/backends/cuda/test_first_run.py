"""What may go wrong the first time that gpuvol meets a real GPU."""

import threading
import weakref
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
from gpuvol.inputs.given import recognize
from tests.backends.cuda.test_backend import X, draw
from tests.support import harness
from tests.support.devices import real_cupy_or_skip


@pytest.fixture
def unprobed(stand_in, monkeypatch):
    monkeypatch.setattr(probe, "_faults", {})
    monkeypatch.setattr(selfcheck, "check", partial(selfcheck.check, shapes=((131, 8),)))
    return stand_in


def break_cublas(stand_in, monkeypatch, device=0):
    """As in CuPy, a 1 × 1 result does not come from cuBLAS."""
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
    used, allocate = set(), stand_in._allocated
    monkeypatch.setattr(
        stand_in, "_allocated", lambda a: used.add(stand_in._current()) or allocate(a)
    )
    with dask.config.set(scheduler="threads"), stand_in.cuda.Device(1):
        assert_array_equal(draw(da.from_array(X, (300, -1)), backend="cupy"), draw(X))
    assert used == {1}


def test_the_limit_of_cupys_pool_holds(stand_in, monkeypatch):
    assert recognize(X, "cupy").pool.resident
    monkeypatch.setattr(stand_in._pool, "get_limit", lambda: 2 << 30)
    monkeypatch.setattr(stand_in._pool, "used_bytes", lambda: (2 << 30) - X.nbytes)
    assert not recognize(X, "cupy").pool.resident


@pytest.mark.parametrize(
    "work",
    [
        lambda: draw(X, backend="cupy"),
        lambda: draw(X, backend="cupy", lam=0, method="auto"),
        lambda: gpuvol.VolumeRegressor(9, backend="cupy").fit(X, X[:, 0]),
    ],
)
def test_an_uploaded_copy_is_given_back(stand_in, monkeypatch, work):
    from gpuvol.backends.cuda import device

    copies, freed, upload = [], [], device.upload_if_it_fits

    def watched(reader):
        copies.append(weakref.ref(copy := upload(reader)))
        return copy

    monkeypatch.setattr(device, "upload_if_it_fits", watched)
    monkeypatch.setattr(
        stand_in._pool, "free_all_blocks", lambda: freed.append(copies[0]() is None)
    )
    work()
    assert freed[-1]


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
    together, compile_it = threading.Barrier(2), harness.subprocess.run
    monkeypatch.setattr(
        harness.subprocess, "run", lambda *a, **k: (compile_it(*a, **k), together.wait(60))
    )
    with ThreadPoolExecutor(2) as executor:
        code = sources.kernel_source("hopeful")
        list(executor.map(lambda _: harness.build(code, ["hopeful"]), range(2)))
    assert [file.suffix for file in tmp_path.iterdir()] == [".so"]
