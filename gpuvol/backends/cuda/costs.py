"""Estimate whether a host array is worth moving to the GPU, for ``backend="auto"``.

The GPU's figures are a model from data sheets, and have not been measured. The CPU's was measured
on a slow core. So the GPU is taken only where it should win by a wide margin.
"""

import sys
from importlib import import_module

from gpuvol.backends.cuda import probe
from gpuvol.runtime.threads import allowed_threads

_MARGIN = 1.5  # The GPU must be this many times as fast.
_CPU_FLOPS_PER_THREAD = 2e10

# A process pays these once.
_IMPORT_SECONDS = 0.2
_CONTEXT_SECONDS = 0.8

# Every draw pays these.
_HOST_SHARE_SECONDS = 0.02  # Some of a draw's work stays on the host.
_CALLS = 120  # The device calls of a draw, counted at 90 columns.
_CALLS_GROW_FROM = 200  # From this many columns on, the calls are taken to grow in proportion.
_SECONDS_PER_CALL = 5e-5  # This is an estimate, which includes waits.
_UPLOAD_BYTES_PER_SECOND = 8e9  # This is the rate from pageable memory.

# The float64 units on each multiprocessor, by compute capability.
_FLOAT64_UNITS = {(6, 0): 32, (7, 0): 32, (8, 0): 32, (9, 0): 64, (10, 0): 64}
_OTHER_FLOAT64_UNITS = 2
_FLOPS_PER_UNIT = 1.5e9  # This is half of the peak, at 1.5 GHz.


def gpu_is_faster(n_rows: int, n_columns: int, itemsize: int) -> bool:
    """Say whether a working GPU would make one draw sooner, with start-up and upload included.

    The cheap tests come first, and CuPy is not even imported unless a GPU of any speed could win.
    """
    if n_columns > n_rows:
        return False
    flops = 1.5 * n_rows * (n_columns + 16) ** 2  # This is a rough model of one whole draw.
    one_thread_seconds = flops / _CPU_FLOPS_PER_THREAD
    overhead = _overhead_seconds(n_rows, n_columns, itemsize)
    if one_thread_seconds < _MARGIN * overhead:
        return False

    if "cupy" not in sys.modules:
        if not probe.has_driver():
            return False
        overhead += _IMPORT_SECONDS
    if not probe.has_passed():
        overhead += _CONTEXT_SECONDS

    seconds_to_beat = one_thread_seconds / allowed_threads() / _MARGIN
    if overhead >= seconds_to_beat or probe.why_unavailable():
        return False
    return overhead + flops / _gpu_flops_per_second() < seconds_to_beat


def _overhead_seconds(n_rows: int, n_columns: int, itemsize: int) -> float:
    """Estimate what a draw on a started GPU takes beside its arithmetic."""
    n_calls = _CALLS * max(n_columns / _CALLS_GROW_FROM, 1)
    upload_seconds = n_rows * n_columns * itemsize / _UPLOAD_BYTES_PER_SECOND
    return _HOST_SHARE_SECONDS + n_calls * _SECONDS_PER_CALL + upload_seconds


def _gpu_flops_per_second() -> float:
    """Estimate the float64 rate, which on a workstation GPU is as little as 1/64 of float32's."""
    runtime = import_module("cupy").cuda.runtime
    properties = runtime.getDeviceProperties(runtime.getDevice())
    capability = (properties["major"], properties["minor"])
    units = _FLOAT64_UNITS.get(capability, _OTHER_FLOAT64_UNITS)
    return float(properties["multiProcessorCount"] * units * _FLOPS_PER_UNIT)
