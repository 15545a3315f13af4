"""Find out whether a GPU works, and if not, why and what to do."""

import os
from functools import cache
from importlib import import_module

import numpy as np

_INSTALL = (
    "in a clone of gpuvol, run pip install '.[cuda13]', or '.[cuda12]' if nvidia-smi shows CUDA 12"
)


def why_unavailable() -> str | None:
    return _probe(os.getpid())  # a forked child cannot use its parent's CUDA context


def require_gpu() -> None:
    if reason := why_unavailable():
        raise RuntimeError(f"the cupy backend is unavailable: {reason}")


@cache
def _probe(process: int) -> str | None:
    # A broken CUDA stack can raise anything, and none of it may stop the fallback to the CPU.
    try:
        cupy = import_module("cupy")
    except PermissionError as error:
        return f"CuPy cannot start ({_gist(error)}); set CUPY_CACHE_DIR to a folder you can write"
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; {_INSTALL}"
        return f"CuPy is installed but broken ({_gist(error)}); uninstall it, then {_INSTALL}"
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            raise RuntimeError("0 devices")
    except Exception as error:
        return (
            f"no working NVIDIA driver or GPU was found ({_gist(error)}); check nvidia-smi and "
            "CUDA_VISIBLE_DEVICES, start a container with --gpus all or --nv, and start worker "
            "processes by spawn, not fork"
        )
    try:
        from gpuvol.backends.cuda.block import CudaBlock

        if CudaBlock(np.full((2, 1), 3, dtype=np.float32)).gram(None)[0, 0] != 18:
            raise RuntimeError("a test kernel gave a wrong answer")
    except MemoryError as error:
        return str(error)
    except Exception as error:
        return f"CuPy is installed but cannot run NVRTC or cuBLAS ({_gist(error)}); {_INSTALL}"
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


def _gist(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    return f"{type(error).__name__}: {lines[0] if lines else ''}"
