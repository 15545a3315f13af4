from importlib import import_module

import pytest

from gpuvol.backends.cuda import probe


def real_cupy_or_skip():
    """Only a missing GPU is a reason to skip. One that is there and does not work is a failure."""
    if probe.why_no_device():
        pytest.skip("no GPU (`gpuvol info` says why)")
    if reason := probe.why_unavailable():
        pytest.fail(reason)
    return import_module("cupy")
