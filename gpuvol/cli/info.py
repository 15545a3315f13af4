"""`gpuvol info`: which backends work here, and whether their kernels are right."""

import platform
from argparse import Namespace
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import gpuvol
from gpuvol.backends import selfcheck
from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.cuda import probe
from gpuvol.inputs.open_pool import chosen_backend
from gpuvol.protocol import Block
from gpuvol.runtime.threads import allowed_threads, managed_threads


def run(arguments: Namespace) -> int:
    """Describe the backends, and with --check test their kernels. Return the exit status."""
    backend = chosen_backend(arguments.backend)
    why_no_gpu = probe.why_unavailable()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba"))
    print(f"gpuvol {gpuvol.__version__}, Python {platform.python_version()}, {libraries}")
    print(f"default  {backend}")
    print(f"numpy    {platform.machine()} CPU, threads: {allowed_threads()}")
    gpu = f"unavailable: {why_no_gpu}" if why_no_gpu else probe.describe_device()
    print(f"cupy     {gpu}", flush=True)
    if not arguments.check:
        return 0
    if backend == "cupy":
        probe.require_device()
    cpu_agrees = _check("numpy", CpuBlock)
    if backend == "numpy" or probe.why_no_device():
        print("\nThe CUDA kernels were not checked.")
        return 0 if cpu_agrees else 1
    from gpuvol.backends.cuda.block import CudaBlock

    # A GPU that is there and has failed already is checked too, to show which kernels are wrong.
    gpu_agrees = _check("cupy", CudaBlock)
    return 0 if cpu_agrees and gpu_agrees and not why_no_gpu else 1


def _check(name: str, make_block: Callable[[Any, int], Block]) -> bool:
    """Print whether each of a backend's kernels agrees with NumPy, and return whether all do."""
    print(f"\n{name} kernels against plain NumPy:", flush=True)
    try:
        with managed_threads():
            verdicts = selfcheck.check(make_block)
    except Exception as error:
        print(f"  FAILED to run ({probe.gist(error)})")
        return False
    for kernel, agreed in verdicts.items():
        print(f"  {kernel:<18} {'ok' if agreed else 'MISMATCH'}")
    return all(verdicts.values())
