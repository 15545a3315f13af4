"""Whether a host array is worth moving to the GPU.

The GPU's figures are a model from data sheets, and have not been measured. The CPU's was measured
on a slow core. So the GPU is taken only where it should win by a wide margin.
"""

import sys
from importlib import import_module
from math import inf

from gpuvol.backends.cuda import probe
from gpuvol.runtime.threads import allowed_threads

_CPU_FLOPS_PER_THREAD = 2e10
_IMPORT_SECONDS, _CONTEXT_SECONDS, _HOST_SHARE_SECONDS = 0.2, 0.8, 0.02
_CALLS, _SECONDS_PER_CALL = 120, 5e-5  # counted at 90 columns; and estimated, waits included
_UPLOAD_BYTES_PER_SECOND = 8e9  # from pageable memory
_FLOPS_PER_UNIT = 1.5e9  # half of the peak, at 1.5 GHz
_FLOAT64_UNITS = {(6, 0): 32, (7, 0): 32, (8, 0): 32, (9, 0): 64, (10, 0): 64}  # on each SM; else 2
_MARGIN = 1.5


def gpu_is_faster(n_rows: int, n_columns: int, itemsize: int) -> bool:
    flops = 1.5 * n_rows * (n_columns + 16) ** 2
    seconds = _HOST_SHARE_SECONDS + _CALLS * max(n_columns / 200, 1) * _SECONDS_PER_CALL
    seconds += n_rows * n_columns * itemsize / _UPLOAD_BYTES_PER_SECOND
    if n_columns > n_rows or flops / _CPU_FLOPS_PER_THREAD < _MARGIN * seconds:
        return False
    if "cupy" not in sys.modules:
        seconds += _IMPORT_SECONDS if probe.has_driver() else inf
    seconds += _CONTEXT_SECONDS * (not probe.has_passed())
    allowed = flops / (_CPU_FLOPS_PER_THREAD * allowed_threads()) / _MARGIN
    # CuPy is not even imported unless a GPU of any speed could win.
    may_win = seconds < allowed and not probe.why_unavailable()
    return may_win and seconds + flops / _flops() < allowed


def _flops() -> float:
    """In float64, which workstation GPUs run at as little as 1/64 of their float32 rate."""
    cupy = import_module("cupy")
    facts = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
    units = _FLOAT64_UNITS.get((facts["major"], facts["minor"]), 2)
    return float(facts["multiProcessorCount"] * units * _FLOPS_PER_UNIT)
