"""Find out whether a GPU works, and if not, why and what to do.

There are two steps: whether CuPy sees any device, and whether one device gets a small test right.
Each process remembers the answers. CuPy is imported only when a question needs it.
"""

import ctypes
import os
from functools import cache
from importlib import import_module

import numpy as np

from gpuvol.backends.cuda import advice

# What is wrong, or None, by process and device. A forked child cannot use its parent's context.
_faults: dict[tuple[int, int | None], str | None] = {}


def why_no_device() -> str | None:
    """Say why CuPy sees no GPU, or return None if it sees one, whether or not that works."""
    key = (os.getpid(), None)
    if key not in _faults:
        _faults[key] = _look_for_devices()
    return _faults[key]


def why_unavailable(device: int | None = None) -> str | None:
    """Say why this device, or the current one, cannot be used, or return None if it can."""
    reason = why_no_device()
    if reason:
        return reason
    if device is None:
        device = int(import_module("cupy").cuda.runtime.getDevice())
    key = (os.getpid(), device)
    if key not in _faults:
        try:
            _faults[key] = _try_device(device)
        except MemoryError as error:  # A shortage may pass, so it is not remembered.
            return str(error)
    return _faults[key]


def require_device() -> None:
    """Raise RuntimeError unless CuPy sees a GPU."""
    _raise_for(why_no_device())


def require_gpu(device: int | None = None) -> None:
    """Raise RuntimeError unless this device, or the current one, works."""
    _raise_for(why_unavailable(device))


def _raise_for(reason: str | None) -> None:
    if reason:
        raise RuntimeError(f"the cupy backend is unavailable: {reason}")


def has_passed() -> bool:
    """Say whether a GPU has passed its test in this process, and so has been started."""
    return any(
        process == os.getpid() and device is not None and fault is None
        for (process, device), fault in list(_faults.items())
    )


@cache
def has_driver() -> bool:
    """Say whether NVIDIA's driver loads, which is far quicker than importing CuPy to ask it."""
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _look_for_devices() -> str | None:
    """Import CuPy and count its devices, and return what is wrong, or None.

    A broken CUDA stack can raise anything, and none of it may stop the fallback to the CPU.
    """
    try:
        cupy = import_module("cupy")
    except PermissionError as error:
        return f"CuPy cannot start ({gist(error)}); set CUPY_CACHE_DIR to a folder you can write"
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; {advice.how_to_install()}"
        cure = f"uninstall it, then {advice.how_to_install()}"
        return f"CuPy is installed but broken ({gist(error)}); {cure}"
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
    """Test a device, and return what is wrong, or None. Raise MemoryError if it is only full."""
    try:
        is_right = _gives_right_answers(device)
    except MemoryError:
        raise
    except Exception as error:
        if "cudaErrorMemoryAllocation" in str(error) or "ALLOC_FAILED" in str(error):
            raise MemoryError(f"GPU {device} has no memory free ({gist(error)})") from None
        cupy_major = import_module("cupy").cuda.driver.get_build_version() // 1000
        cure = advice.how_to_mend_libraries(cupy_major)
        return f"CuPy cannot run NVRTC, cuBLAS or cuSOLVER ({gist(error)}); {cure}"
    if not is_right:
        return (
            f"GPU {device} gave a wrong answer on a test matrix; use another GPU or "
            "backend='numpy', and report what `gpuvol info --check` prints"
        )
    return None


def _gives_right_answers(device: int) -> bool:
    """Run a kernel of ours, cuBLAS, cuSOLVER and a sort on small arrays, and check the results."""
    from gpuvol.backends.cuda.block import CudaBlock
    from gpuvol.backends.cuda.device import on_device
    from gpuvol.backends.cuda.launch import upload

    cupy = import_module("cupy")
    # Whole numbers make the Gram matrix exact. With one column, CuPy would skip cuBLAS.
    rows = np.arange(96.0).reshape(12, 8) % 7
    lower = np.tril(rows[:8] + 9 * np.eye(8))
    unsorted = np.array([2, 0, 1], dtype=np.int32)
    with on_device(device):
        # Rows in float32 pass through our `gather` kernel on their way to cuBLAS.
        gram = CudaBlock(upload(rows.astype(np.float32))).gram(None)
        roots = cupy.linalg.cholesky(upload([lower @ lower.T] * 2)).get()
        order = cupy.argsort(upload(unsorted)).get()
    return (
        np.array_equal(gram, rows.T @ rows)
        and np.allclose(roots, lower)
        and np.array_equal(order, np.argsort(unsorted))
    )


def describe_device() -> str:
    """Describe the current device in one line, for `gpuvol info`."""
    cupy = import_module("cupy")
    runtime = cupy.cuda.runtime
    device = runtime.getDevice()
    properties = runtime.getDeviceProperties(device)
    free, total = runtime.memGetInfo()
    return (
        f"{properties['name'].decode()} (GPU {device} of {runtime.getDeviceCount()}, "
        f"sm_{properties['major']}{properties['minor']}, "
        f"{free / 1e9:.1f} of {total / 1e9:.1f} GB free, CuPy {cupy.__version__})"
    )


def gist(error: Exception) -> str:
    """Shorten an error to its type and its first line of text. CuPy frames some in rules of "="."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    first_line = lines[0] if lines else ""
    return f"{type(error).__name__}: {first_line}"
