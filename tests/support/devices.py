"""Decide which of the CUDA tests can run here, and which are wanted."""

import os
from importlib import import_module

import pytest

from gpuvol.backends.cuda import probe

# `.ci/run` sets this, to compile the kernels for every GPU target and for AddressSanitizer.
ALL_TARGETS = os.environ.get("GPUVOL_ALL_TARGETS") == "1"


def real_cupy_or_skip():
    """Return CuPy, or skip if there is no GPU. One that is there and does not work is a failure."""
    if probe.why_no_device():
        pytest.skip("no GPU (`gpuvol info` says why)")
    fault = probe.why_unavailable()
    if fault:
        pytest.fail(fault)
    return import_module("cupy")
