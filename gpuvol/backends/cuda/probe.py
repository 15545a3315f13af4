"""Find out whether a GPU works, and if not, why and what to do."""

import ctypes
import os
from functools import cache
from importlib import import_module

import numpy as np

_INSTALL = (
    "in a clone of gpuvol, run pip install '.[cuda13]', or '.[cuda12]' if nvidia-smi shows CUDA 12 "
    "or the GPU is older than Turing"
)

# What is wrong, or None, by process and device. A forked child cannot use its parent's context.
_faults: dict[tuple[int, int | None], str | None] = {}


def why_no_device() -> str | None:
    """None if CuPy sees a GPU, whether or not that works."""
    if (key := (os.getpid(), None)) not in _faults:
        _faults[key] = _look_for_devices()
    return _faults[key]


def why_unavailable(device: int | None = None) -> str | None:
    """For this device, or the current one."""
    if reason := why_no_device():
        return reason
    if device is None:
        device = int(import_module("cupy").cuda.runtime.getDevice())
    if (key := (os.getpid(), device)) not in _faults:
        try:
            _faults[key] = _try_device(device)
        except MemoryError as error:  # it may pass, so it is not remembered
            return str(error)
    return _faults[key]


def require_device() -> None:
    _refuse(why_no_device())


def require_gpu(device: int | None = None) -> None:
    _refuse(why_unavailable(device))


def _refuse(reason: str | None) -> None:
    if reason:
        raise RuntimeError(f"the cupy backend is unavailable: {reason}")


def has_passed() -> bool:
    """Whether this process has paid for starting a GPU already."""
    return any(
        process == os.getpid() and device is not None and fault is None
        for (process, device), fault in list(_faults.items())
    )


@cache
def has_driver() -> bool:
    """Far quicker than importing CuPy to ask it."""
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _look_for_devices() -> str | None:
    # A broken CUDA stack can raise anything, and none of it may stop the fallback to the CPU.
    try:
        cupy = import_module("cupy")
    except PermissionError as error:
        return f"CuPy cannot start ({gist(error)}); set CUPY_CACHE_DIR to a folder you can write"
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; {_INSTALL}"
        return f"CuPy is installed but broken ({gist(error)}); uninstall it, then {_INSTALL}"
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            raise RuntimeError("0 devices")
    except Exception as error:
        return (
            f"no working NVIDIA driver or GPU was found ({gist(error)}); check nvidia-smi and "
            "CUDA_VISIBLE_DEVICES, start a container with --gpus all or --nv, and start worker "
            "processes by spawn, not fork"
        )
    return None


def _try_device(device: int) -> str | None:
    """A kernel of ours, cuBLAS, which CuPy skips for a 1 × 1 result, cuSOLVER, and a sort."""
    rows = np.arange(96.0).reshape(12, 8) % 7  # whole numbers, so that the answer is exact
    try:
        from gpuvol.backends.cuda.block import CudaBlock
        from gpuvol.backends.cuda.device import on_device
        from gpuvol.backends.cuda.launch import upload

        cupy, lower = import_module("cupy"), np.tril(rows[:8] + 9 * np.eye(8))
        with on_device(device):
            gram = CudaBlock(upload(rows.astype(np.float32))).gram(None)
            roots = cupy.linalg.cholesky(upload([lower @ lower.T] * 2)).get()
            order = cupy.argsort(upload(np.array([2, 0, 1], dtype=np.int32))).get().tolist()
    except MemoryError:
        raise
    except Exception as error:
        if "cudaErrorMemoryAllocation" in str(error) or "ALLOC_FAILED" in str(error):
            raise MemoryError(f"GPU {device} has no memory free ({gist(error)})") from None
        return f"CuPy cannot run NVRTC, cuBLAS or cuSOLVER ({gist(error)}); {_INSTALL}"
    if not (np.array_equal(gram, rows.T @ rows) and np.allclose(roots, lower)) or order != [
        1,
        2,
        0,
    ]:
        return (
            f"GPU {device} gave a wrong answer on a test matrix; use another GPU or "
            "backend='numpy', and report what `gpuvol info --check` prints"
        )
    return None


def describe_device() -> str:
    cupy = import_module("cupy")
    runtime = cupy.cuda.runtime
    device = runtime.getDevice()
    facts, (free, total) = runtime.getDeviceProperties(device), runtime.memGetInfo()
    return (
        f"{facts['name'].decode()} (GPU {device} of {runtime.getDeviceCount()}, "
        f"sm_{facts['major']}{facts['minor']}, {free / 1e9:.1f} of {total / 1e9:.1f} GB free, "
        f"CuPy {cupy.__version__})"
    )


def gist(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    return f"{type(error).__name__}: {lines[0] if lines else ''}"
