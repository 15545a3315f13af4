"""Choosing the backend, sharing memory, streaming, and what a draw costs in device calls."""

import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import gpuvol
from gpuvol.backends import derived, selfcheck
from gpuvol.backends.cuda import costs, probe
from gpuvol.cli.main import main
from gpuvol.evaluation.generated import MSD_SHAPE, generated_embeddings, generated_pool
from gpuvol.inputs.recognize import recognize
from gpuvol.linalg.host_algebra import Windows
from gpuvol.linalg.moments import Projection
from gpuvol.runtime import memory
from gpuvol.sampling import bundles
from gpuvol.sampling.fastregvol import schedule

X = generated_pool(600, 5)
OPTIONS = {"size": 8, "lam": 1.0, "method": "fastregvol", "rng": 0}


def draw(X, **options):
    return gpuvol.volume_sample(X, **OPTIONS | options)


def counted(stand_in, function):
    """Count the device calls that a function makes, leaving out those of the first probe."""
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

    monkeypatch.setattr(device, "free_bytes", lambda *_: X.nbytes // 2)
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
    monkeypatch.setattr(stand_in.memory, "limit", stand_in.memory.used + 1000)
    with pytest.raises(MemoryError, match=r"GPU 0 ran out of memory.*backend='numpy'"):
        draw(on_device, method="regvol")
    stand_in.counts.clear()
    with pytest.raises(MemoryError, match=r"5 columns on the GPU needs.*backend='numpy'"):
        draw(on_device)
    assert not stand_in.counts["launches"]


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
        ("no cuBLAS", "cannot run NVRTC, cuBLAS or cuSOLVER"),
        ("no cuSOLVER", "cannot run NVRTC, cuBLAS or cuSOLVER"),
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
        elif fault == "no cuSOLVER":
            patch.setattr(stand_in.linalg, "cholesky", fail)
        else:
            patch.setattr(stand_in.ndarray, "__matmul__", fail)
        assert not recognize(np.broadcast_to(1.0, (10**8, 512)), "auto").pool.on_gpu
        with pytest.raises(RuntimeError, match=message):
            draw(X, backend="cupy")
        assert main(["info"]) == 0
        assert "unavailable" in capsys.readouterr().out
        assert main(["info", "--check", "--backend", "cupy"]) == 1


@pytest.mark.slow
def test_a_ridge_draw_makes_few_calls(stand_in):
    pool = generated_pool(30_000, 90).astype(np.float32)
    on_device = stand_in.asarray(pool)
    rows = []
    counts = counted(stand_in, lambda: rows.append(draw(on_device, size=90)))
    print(counts)
    assert counts["calls"] <= 150
    assert counts["syncs"] <= 25
    assert_array_equal(rows[0].get(), draw(pool, size=90))


@pytest.mark.parametrize("mixing", [0, 1e6], ids=["as stored", "in a basis"])
def test_calls_do_not_grow_with_the_batches(stand_in, monkeypatch, mixing):
    pool = generated_pool(3000, 6)
    on_device = stand_in.asarray(pool + mixing * pool[:, :1])
    calls = []
    for duration in 0.3, 0.03:
        monkeypatch.setattr(schedule, "_DURATION", duration)
        jobs = [partial(draw, on_device, rng=seed) for seed in range(3)]
        calls.append(min(counted(stand_in, job)["calls"] for job in jobs))
    assert calls[1] <= calls[0] + 10 < 150


def test_half_precision_and_excluded_rows_are_read_in_place(stand_in, monkeypatch):
    monkeypatch.setattr(memory, "BLOCK_BYTES", 20_000)
    pool = generated_pool(8000, 8).astype(np.float16)
    downloads = []
    for dtype, exclude in ("f4", None), ("f2", None), ("f4", np.arange(0, 8000, 50)):
        on_device = stand_in.asarray(pool.astype(dtype))
        job = partial(draw, on_device, exclude=exclude)
        downloads.append(counted(stand_in, job)["downloaded"])
        assert_array_equal(job().get(), draw(pool, exclude=exclude))
    assert max(downloads) <= 2 * downloads[0]


def test_moments_take_one_pass_that_fills_the_device(stand_in):
    block = recognize(stand_in.asarray(generated_pool(40_000, 8))).pool.as_block()
    counts = counted(stand_in, block.moments)
    assert counts["launches"] == 2
    assert counts["syncs"] == 1
    assert counts["thread blocks"] >= 40


@pytest.mark.parametrize("has_basis", [False, True])
def test_only_half_of_a_wide_gram_matrix_is_computed(stand_in, has_basis):
    pool = generated_embeddings(200, 240, np.float32)
    block = recognize(stand_in.asarray(pool)).pool.as_block()
    basis = 2 * np.eye(240)[:, :144] if has_basis else None
    rows = pool @ basis if has_basis else pool.astype(np.float64)
    assert_allclose(block.gram(basis), rows.T @ rows, atol=1e-10)
    counts = counted(stand_in, lambda: block.gram(basis))
    assert counts["multiply-adds"] == (200 * basis.size if has_basis else 0)


def test_every_half_is_read_as_numpy_reads_it(cupy):
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16).reshape(-1, 8)
    assert_array_equal(recognize(cupy.asarray(halves)).pool.take(np.arange(len(halves))), halves)


def test_the_estimator_makes_no_copy_of_a_device_array(stand_in, monkeypatch):
    monkeypatch.setattr("gpuvol.backends.cuda.device.PIECE_BYTES", 50_000)
    pool = generated_pool(6000, 24)
    on_device = stand_in.asarray(pool)
    stand_in.memory.peak = before = stand_in.memory.used
    model = gpuvol.VolumeRegressor(30, random_state=0).fit(on_device, pool[:, 0] ** 2)
    assert stand_in.memory.peak - before < pool.nbytes / 2
    assert_array_equal(model.rows_, clone(model).fit(pool, pool[:, 0] ** 2).rows_)


@pytest.mark.parametrize("spare", [1, 1.5])
def test_with_little_memory_a_draw_goes_in_pieces(stand_in, monkeypatch, spare):
    monkeypatch.setattr(schedule, "_DURATION", 0.2)  # as many batches as a far wider X has
    monkeypatch.setattr(schedule, "BUNDLES_FROM", 1)
    monkeypatch.setattr(bundles, "trials_at_once", lambda _: 16)
    pool = generated_embeddings(3000, 48, np.float32)
    on_device = stand_in.asarray(pool)
    least = memory.least_working_bytes(*pool.shape)
    stand_in.memory.peak = before = stand_in.memory.used
    expected = draw(on_device).get()
    assert stand_in.memory.peak - before > 2 * least
    monkeypatch.setattr(stand_in.memory, "limit", stand_in.memory.used + int(spare * least))
    assert_array_equal(draw(on_device).get(), expected)


@pytest.mark.parametrize("mixing", [0, 1e6], ids=["as stored", "in a basis"])
def test_pieces_of_x_fit_the_free_memory(stand_in, monkeypatch, mixing):
    pool = generated_pool(6000, 24)
    pool = np.asfortranarray(pool + mixing * pool[:, :1])  # In this order, pieces are copies.
    on_device = stand_in.asarray(pool)
    monkeypatch.setattr(stand_in.memory, "limit", stand_in.memory.used + pool.nbytes // 2)
    plain = {"size": 24, "lam": 0, "method": "auto"}
    assert_array_equal(draw(on_device, **plain).get(), draw(pool, **plain))


def test_the_devices_memory_alone_decides_whether_a_projection_is_stored(stand_in, monkeypatch):
    projection = Projection(matrix=np.eye(5)[:, :4], offset=np.ones(4))
    projected = derived.ProjectedPool(recognize(stand_in.asarray(X)).pool, projection)
    monkeypatch.setattr(derived, "COPY_BYTES", 0)
    monkeypatch.setattr(memory, "fits", lambda _: False)
    stored = projected.materialized()
    assert stored.resident
    assert_allclose(stored.take(np.arange(len(X))), X[:, :4] + 1)

    monkeypatch.undo()
    monkeypatch.setattr(stand_in.memory, "limit", stand_in.memory.used + X.nbytes)
    assert not projected.materialized().resident


def test_an_upload_leaves_room_for_the_gram_matrices(stand_in, monkeypatch):
    from gpuvol.backends.cuda import device

    monkeypatch.setattr(device, "free_bytes", lambda *_: 14 * 10**9)
    assert not recognize(np.broadcast_to(np.float32(1), (10**6, 3072)), "cupy").pool.resident


@pytest.mark.parametrize("n_draws", [1, 3])
def test_regvol_stays_on_the_device(stand_in, n_draws):
    n_removals = 700
    pool = stand_in.asarray(generated_pool(n_removals + 8, 8))
    counts = counted(stand_in, lambda: draw(pool, method="regvol", n_draws=n_draws))
    assert 2 * n_removals <= counts["launches"] <= counts["calls"] <= 3 * n_removals
    assert counts["syncs"] <= n_removals / 100


def test_the_stand_in_is_strict(stand_in):
    from gpuvol.backends.cuda import launch

    on_device = stand_in.asarray(X)
    labels = stand_in.empty(4, dtype=np.int32)
    for misuse in (
        lambda: on_device * X,
        lambda: X * on_device,
        lambda: np.asarray(on_device),
        lambda: on_device[np.arange(2)],
        lambda: launch.gather(launch.Matrix(on_device), np.arange(2)),
        lambda: launch.gather(launch.Matrix(on_device), labels),
        lambda: launch._launch("batch_labels", 1, 0, 0, 4, on_device, 2, labels),
    ):
        with pytest.raises(TypeError):
            misuse()
    with pytest.raises(ValueError, match="strides"):
        launch.gather(launch.Matrix(on_device), stand_in.arange(4, dtype=np.int64)[::2])
    with pytest.raises(ValueError, match="few thread blocks"):
        stand_in.zeros((2000, 2), dtype=float).sum(axis=0)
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
    host = np.array(X, order=order)
    sent = []
    original_set = stand_in.ndarray.set

    def recording_set(self, arr):
        sent.append(arr)
        original_set(self, arr)

    monkeypatch.setattr(stand_in.ndarray, "set", recording_set)
    assert_array_equal(draw(host, backend="cupy"), draw(X))
    assert len(sent) == 1
    assert np.shares_memory(sent[0], host)


def test_a_plain_draw_downloads_far_fewer_numbers_than_rows(stand_in):
    pool = stand_in.asarray(generated_pool(40_000, 4))
    assert counted(stand_in, lambda: draw(pool, lam=0, method="auto"))["downloaded"] < 1000


@pytest.mark.parametrize("callers_setting", ["ignore", "raise"])
def test_a_failed_factorization_is_redone_on_the_host(cupy, callers_setting):
    import cupyx

    from gpuvol.backends.cuda.algebra import CudaAlgebra

    singular = [[4.0, 4.0], [4.0, 4.0]]
    stack = np.array([np.eye(2), singular])
    rows = np.array([[2.0, 2.0], [0.0, 1.0]])  # Only the first is in the singular matrix's range.
    no_rows = np.zeros((2, 2), dtype=bool)
    windows = Windows(
        low=np.arange(2),
        high=np.arange(2),
        sure=no_rows,
        possible=no_rows,
        ticking=np.array([0, 0, 1]),
        ends=np.array([0, 1, 3]),
    )
    with cupyx.errstate(linalg=callers_setting):
        forms = CudaAlgebra(0).forms(cupy.asarray(stack), cupy.asarray(rows), windows)
    under_identity, in_range, out_of_range = forms[:, 0]
    assert under_identity == 8
    assert in_range == pytest.approx(1)
    assert out_of_range > 1e12


def test_a_removal_that_finds_no_row_is_an_error(cupy):
    block = recognize(cupy.asarray(X)).pool.as_block()
    removals = block.removals(np.ones(len(X), dtype=bool), np.arange(2), None)
    right_root = np.linalg.inv(np.linalg.qr(X, mode="r"))
    removals.restart(np.array([right_root, np.nan * right_root]))
    removals.remove(range(2))
    with pytest.raises(RuntimeError, match="no row that it could remove"):
        removals.survivors(len(X) - 2)
