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
from gpuvol.inputs.pools import chosen_backend
from gpuvol.protocol import Block
from gpuvol.runtime.threads import allowed_threads, own_threads


def run(arguments: Namespace) -> int:
    backend, reason = chosen_backend(arguments.backend), probe.why_unavailable()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba"))
    print(f"gpuvol {gpuvol.__version__}, Python {platform.python_version()}, {libraries}")
    print(f"default  {backend}")
    print(f"numpy    {platform.machine()} CPU, threads: {allowed_threads()}")
    print(f"cupy     {f'unavailable: {reason}' if reason else probe.describe_device()}", flush=True)
    if not arguments.check:
        return 0
    if backend == "cupy":
        probe.require_device()
    agreed = _check("numpy", CpuBlock)
    if backend == "numpy" or probe.why_no_device():
        print("\nThe CUDA kernels were not checked.")
        return 0 if agreed else 1
    from gpuvol.backends.cuda.block import CudaBlock

    # A GPU that is there and has failed already is checked too, to show which kernels are wrong.
    return 0 if _check("cupy", CudaBlock) and agreed and not reason else 1


def _check(name: str, make_block: Callable[[Any, int], Block]) -> bool:
    print(f"\n{name} kernels against plain NumPy:", flush=True)
    try:
        with own_threads():
            verdicts = selfcheck.check(make_block)
    except Exception as error:
        print(f"  FAILED to run ({probe.gist(error)})")
        return False
    for kernel, agreed in verdicts.items():
        print(f"  {kernel:<18} {'ok' if agreed else 'MISMATCH'}")
    return all(verdicts.values())
