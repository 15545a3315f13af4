"""Choosing the backend, sharing memory, streaming, and what a draw costs in device calls."""

import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvol
from gpuvol.backends import selfcheck
from gpuvol.backends.cuda import costs, probe
from gpuvol.cli.main import main
from gpuvol.evaluation.generated import MSD_SHAPE, generated_pool
from gpuvol.inputs.given import recognize
from gpuvol.runtime import memory

X = generated_pool(600, 5)
EXPECTED = {"size": 8, "lam": 1.0, "method": "fastregvol", "rng": 0}


def draw(X, **options):
    return gpuvol.volume_sample(X, **EXPECTED | options)


def counted(stand_in, function):
    probe.require_gpu()
    stand_in.counts.clear()
    function()
    return stand_in.counts.copy()


@pytest.mark.parametrize("method", ["regvol", "sequential", "fastregvol"])
def test_a_host_array_on_the_gpu_and_the_reverse(cupy, method):
    expected = draw(X, backend="numpy", method=method)
    assert_array_equal(draw(X, backend="cupy", method=method), expected)
    assert_array_equal(draw(cupy.asarray(X), backend="numpy", method=method).get(), expected)


def test_results_repeat_to_the_last_bit(cupy):
    first, second = (gpuvol.leverage_scores(cupy.asarray(X)).get() for _ in range(2))
    assert_array_equal(first, second)


@pytest.mark.parametrize("lam", [0.0, 1.0])
def test_a_host_array_too_large_for_the_gpu_is_streamed(cupy, monkeypatch, lam):
    from gpuvol.backends.cuda import device

    monkeypatch.setattr(device, "free_bytes", lambda: X.nbytes // 2)
    monkeypatch.setattr(device, "PIECE_BYTES", 2000)
    monkeypatch.setattr(memory, "BLOCK_BYTES", X.nbytes // 7)
    assert not recognize(X, "cupy").pool.resident
    assert_array_equal(draw(X, lam=lam, backend="cupy"), draw(X, lam=lam, backend="numpy"))
    assert_allclose(gpuvol.leverage_scores(X, backend="cupy"), gpuvol.leverage_scores(X))


class DlpackTensor:
    def __init__(self, owner):
        self.owner = owner

    def __dlpack_device__(self):
        return self.owner.__dlpack_device__()

    def __dlpack__(self, **options):
        return self.owner.__dlpack__(**options) if options else self.owner


class InterfaceTensor:
    def __init__(self, owner):
        self.owner = owner
        self.__cuda_array_interface__ = getattr(
            owner, "__cuda_array_interface__", {"data": [owner]}
        )


@pytest.mark.parametrize("wrap", [DlpackTensor, InterfaceTensor])
def test_other_libraries_tensors_are_used_in_place_on_their_own_device(cupy, wrap):
    last = cupy.cuda.runtime.getDeviceCount() - 1
    with cupy.cuda.Device(last):
        owner = cupy.asarray(X)
    assert_array_equal(draw(wrap(owner)), draw(X))
    assert draw(owner, method="regvol").device.id == last
    block = recognize(wrap(owner), "auto").pool.as_block()
    with cupy.cuda.Device(last):
        owner *= 2
    assert_array_equal(block.take(np.arange(3)), 2 * X[:3])
    assert cupy.cuda.runtime.getDevice() == 0


def test_work_follows_the_current_stream(gpu):
    with gpu.cuda.Stream(non_blocking=True):
        assert_array_equal(draw(gpu.asarray(X / 2) * 2).get(), draw(X))


def test_running_out_of_device_memory(stand_in, monkeypatch):
    on_device = stand_in.asarray(X)
    probe.require_gpu()
    monkeypatch.setattr(stand_in._state, "free_bytes", 1000)
    with pytest.raises(MemoryError, match=r"GPU 0 ran out of memory.*backend='numpy'"):
        draw(on_device)


def test_auto_takes_the_gpu_only_for_large_jobs(stand_in, monkeypatch):
    large = np.broadcast_to(np.float32(1), (10_000, 512))
    monkeypatch.setattr(costs, "_CPU_FLOPS_PER_THREAD", 1e6)
    assert recognize(large, "auto").pool.on_gpu
    monkeypatch.undo()
    assert counted(stand_in, lambda: draw(X))["calls"] == 0
    monkeypatch.setenv("GPUVOL_BACKEND", "cupy")
    assert counted(stand_in, lambda: draw(X))["launches"] > 0
    assert counted(stand_in, lambda: draw(X, backend="numpy"))["calls"] == 0
    monkeypatch.setenv("GPUVOL_BACKEND", "tpu")
    with pytest.raises(ValueError, match="GPUVOL_BACKEND"):
        draw(X)


def fail(*_):
    raise RuntimeError("cudaErrorSomething")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("absent", r"not installed.*\.\[cuda13\]"),
        ("broken", "installed but broken.*libcudart"),
        ("no home", "cannot start.*CUPY_CACHE_DIR"),
        ("no driver", "no working NVIDIA driver.*nvidia-smi"),
        ("no cuBLAS", "cannot run NVRTC or cuBLAS"),
    ],
)
def test_without_a_working_gpu(stand_in, monkeypatch, tmp_path, capsys, fault, message):
    with monkeypatch.context() as patch:
        patch.setattr(probe, "_faults", {})
        patch.setattr(selfcheck, "check", partial(selfcheck.check, shapes=((131, 1),)))
        if fault == "absent":
            patch.setitem(sys.modules, "cupy", None)
        elif fault in ("broken", "no home"):
            error = "ImportError('libcudart')" if fault == "broken" else "PermissionError('.cupy')"
            (tmp_path / "cupy.py").write_text(f"raise {error}")
            patch.syspath_prepend(tmp_path)
            patch.delitem(sys.modules, "cupy")
        elif fault == "no driver":
            patch.setattr(stand_in.cuda.runtime, "getDeviceCount", fail)
        else:
            patch.setattr(stand_in.ndarray, "__matmul__", fail)
        assert not recognize(np.broadcast_to(1.0, (10**8, 512)), "auto").pool.on_gpu
        with pytest.raises(RuntimeError, match=message):
            draw(X, backend="cupy")
        assert main(["info"]) == 0
        assert "unavailable" in capsys.readouterr().out
        assert main(["info", "--check", "--backend", "cupy"]) == 1


def test_fastregvol_calls_grow_like_log_n(stand_in):
    pool = stand_in.asarray(generated_pool(*MSD_SHAPE).astype(np.float32))
    small, middle, full = (
        counted(stand_in, lambda n=n: draw(pool[:n], size=90)) for n in (7246, 57_964, 463_715)
    )
    print(small, middle, full)
    assert full["calls"] <= 2500
    assert full["syncs"] <= 400
    for cost in ("calls", "syncs"):  # each eightfold step in n adds about the same
        assert full[cost] - middle[cost] <= 2 * (middle[cost] - small[cost])


@pytest.mark.parametrize("n_draws", [1, 3])
def test_regvol_stays_on_the_device(stand_in, n_draws):
    pool = stand_in.asarray(generated_pool(1508, 8))
    counts = counted(stand_in, lambda: draw(pool, method="regvol", n_draws=n_draws))
    print(counts)
    assert 2 * 1500 <= counts["launches"] <= counts["calls"] <= 3 * 1500
    assert counts["syncs"] <= 1500 / 100


def test_the_stand_in_is_strict(stand_in):
    from gpuvol.backends.cuda import launch

    on_device, labels = stand_in.asarray(X), stand_in.empty(4, dtype=np.int32)
    for misuse in (
        lambda: on_device * X,
        lambda: X * on_device,
        lambda: np.asarray(on_device),
        lambda: on_device[np.arange(2)],
        lambda: launch.gather(on_device, np.arange(2)),
        lambda: launch.gather(on_device, labels),
        lambda: launch._launch("batch_labels", 1, 0, 0, 4, on_device, 2, labels),
    ):
        with pytest.raises(TypeError):
            misuse()
    with pytest.raises(ValueError, match="strides"):
        launch.gather(on_device, stand_in.arange(4, dtype=np.int64)[::2])
    with stand_in.cuda.Device(1), pytest.raises(ValueError, match="device"):
        on_device.get()
    assert np.isfinite(stand_in.linalg.cholesky(stand_in.asarray(-np.eye(2))).get()).all()


def test_auto_counts_start_up_transfer_and_the_float64_rate(stand_in, monkeypatch):
    monkeypatch.setattr(costs, "allowed_threads", lambda: 8)
    monkeypatch.setattr(probe, "has_passed", lambda: False)
    assert not costs.gpu_is_faster(*MSD_SHAPE, 8)
    assert not costs.gpu_is_faster(200_000, 768, 4)
    monkeypatch.setattr(probe, "has_passed", lambda: True)
    assert costs.gpu_is_faster(200_000, 768, 4)
    assert not costs.gpu_is_faster(10**8, 16, 8)
    laptop = {"major": 8, "minor": 6, "multiProcessorCount": 20}
    monkeypatch.setattr(stand_in.cuda.runtime, "getDeviceProperties", lambda _: laptop)
    assert not costs.gpu_is_faster(200_000, 768, 4)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_host_array_is_uploaded_from_its_own_memory(stand_in, monkeypatch, order):
    host, sent, send = np.array(X, order=order), [], stand_in.ndarray.set
    monkeypatch.setattr(
        stand_in.ndarray, "set", lambda self, arr: sent.append(arr) or send(self, arr)
    )
    assert_array_equal(draw(host, backend="cupy"), draw(X))
    assert [np.shares_memory(own, host) for own in sent] == [True]


def test_a_plain_draw_downloads_far_fewer_numbers_than_rows(stand_in):
    pool = stand_in.asarray(generated_pool(40_000, 4))
    assert counted(stand_in, lambda: draw(pool, lam=0, method="auto"))["downloaded"] < 1000


def test_one_launch_sums_all_the_batches(stand_in, monkeypatch):
    from gpuvol.backends.cuda import launch

    sizes, grams = [], launch.grams
    monkeypatch.setattr(launch, "grams", lambda *given: sizes.append(given[2][-1]) or grams(*given))
    draw(stand_in.asarray(X))
    assert sizes[0] == len(X) > sum(sizes[1:])


def test_a_solve_that_goes_wrong_is_redone_on_the_host(cupy):
    from gpuvol.backends.cuda.algebra import CudaAlgebra

    singular, rows = cupy.asarray(np.diag([4.0, 0])), cupy.asarray(np.array([[2.0, 0], [0, 1]]))
    inside, outside = CudaAlgebra(0).solve(singular, rows)[1]
    assert (inside, outside > 1e20) == (pytest.approx(1), True)
