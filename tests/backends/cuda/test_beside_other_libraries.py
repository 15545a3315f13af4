"""Sharing a process, and a GPU, with PyTorch and RMM."""

import sys
from contextlib import contextmanager
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpuvol.backends.cuda import probe
from gpuvol.inputs.recognize import recognize
from tests.backends.cuda.test_backend import DlpackTensor, X, draw, fail


@pytest.fixture
def install(stand_in, monkeypatch, tmp_path):
    """Give a function that adds a package to an environment that starts with none."""

    def add(name, version, cuda=None):
        record = tmp_path / f"{name.replace('-', '_')}-{version}.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        (tmp_path / name).mkdir()
        (tmp_path / name / "version.py").write_text(f"cuda: Optional[str] = {cuda!r}\n")

    discover = metadata.Distribution.discover
    monkeypatch.setattr(
        metadata.Distribution, "discover", lambda name: discover(name=name, path=[str(tmp_path)])
    )
    monkeypatch.setattr(probe, "_faults", {})
    return add


@pytest.mark.parametrize(
    ("cupy_cuda", "package", "cause", "cure"),
    [
        (13020, ("torch", "2.9.1", "12.8"), "PyTorch is for CUDA 12", "'.[cuda12]' torch==2.9.1"),
        (12090, ("torch", "2.9.1", "13.0"), "PyTorch is for CUDA 13", "'.[cuda13]' torch==2.9.1"),
        (12090, ("torch", "2.4.0", "11.8"), "PyTorch is for CUDA 11", "'.[cuda12]'"),
        (12090, ("nvidia-cublas", "13.1.0.3"), "nvidia-cublas is for CUDA 13", "'.[cuda13]'"),
    ],
)
def test_a_clash_of_cuda_versions_is_named(
    stand_in, install, monkeypatch, cupy_cuda, package, cause, cure
):
    install(*package)
    monkeypatch.setattr(stand_in.cuda.driver, "get_build_version", lambda: cupy_cuda)
    monkeypatch.setattr(stand_in.ndarray, "__matmul__", fail)
    reason = probe.why_unavailable()
    assert cause in reason
    assert "new environment" in reason
    assert reason.endswith(f"pip install {cure}")


@pytest.mark.parametrize("torch_cuda", ["13.0", None])
def test_a_pytorch_that_does_not_clash_is_not_blamed(stand_in, install, monkeypatch, torch_cuda):
    install("torch", "2.9.1", torch_cuda)
    install("nvidia-cublas", "13.1.0.3")
    monkeypatch.setattr(stand_in.ndarray, "__matmul__", fail)
    reason = probe.why_unavailable()
    assert "clash" not in reason
    assert "pip install '.[cuda13]'" in reason


def test_the_cupy_to_install_is_the_one_that_matches_pytorch(install, monkeypatch):
    install("torch", "2.9.1", "12.8")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        reason = probe.why_unavailable()
    assert "pip install '.[cuda12]' torch==2.9.1" in reason
    assert "cuda13" not in reason


def use_allocator(stand_in, monkeypatch, *, reserve, free_on_device=1000):
    """Set an allocator that has this much in reserve, and return the sizes that it is asked for."""
    requests = []

    def allocate(size):
        requests.append(size)
        if size > reserve:
            raise MemoryError("std::bad_alloc: out_of_memory")

    probe.require_gpu()
    monkeypatch.setattr(stand_in.cuda, "get_allocator", lambda: allocate)
    monkeypatch.setattr(stand_in.cuda.runtime, "memGetInfo", lambda: (free_on_device, 32 << 30))
    monkeypatch.setattr(stand_in.memory, "cached", 0)
    return requests


def test_another_allocators_reserve_counts_as_free(stand_in, monkeypatch):
    requests = use_allocator(stand_in, monkeypatch, reserve=30 << 30)
    assert_array_equal(draw(stand_in.asarray(X)).get(), draw(X))
    assert recognize(X, "cupy").pool.resident
    assert max(requests) < 30 << 30  # No trial has failed.


def test_a_large_draw_is_measured_against_the_whole_reserve(stand_in, monkeypatch):
    use_allocator(stand_in, monkeypatch, reserve=30 << 30)
    monkeypatch.setattr("gpuvol.runtime.memory.least_working_bytes", lambda *_: 10 << 30)
    assert_array_equal(draw(stand_in.asarray(X)).get(), draw(X))


def test_a_draw_is_still_refused_if_another_allocator_is_full(stand_in, monkeypatch):
    requests = use_allocator(stand_in, monkeypatch, reserve=2000)
    with pytest.raises(MemoryError, match="5 columns on the GPU needs"):
        draw(stand_in.asarray(X))
    assert min(requests) > 1000  # A smaller trial could have made the reserve grow.


def test_a_tensor_on_a_gpu_that_pytorch_does_not_take_for_current(stand_in, monkeypatch):
    torch = SimpleNamespace(current=0)

    @contextmanager
    def device(index):
        torch.current = index
        yield
        torch.current = 0

    class Tensor(DlpackTensor):
        dtype = "torch.float64"

        def is_floating_point(self):
            return True

        def detach(self):
            return self

        def __dlpack__(self):
            if torch.current != self.owner.device.id:
                raise BufferError("Can't export tensors on a different CUDA device index.")
            return self.owner

    torch.Tensor = Tensor
    torch.cuda = SimpleNamespace(device=device)
    monkeypatch.setitem(sys.modules, "torch", torch)
    with stand_in.cuda.Device(1):
        tensor = Tensor(stand_in.asarray(X))
        kept = Tensor(stand_in.asarray(np.array([2, 3])))
    assert_array_equal(draw(tensor, keep=kept), draw(X, keep=[2, 3]))
    assert torch.current == 0
    assert stand_in.cuda.runtime.getDevice() == 0
