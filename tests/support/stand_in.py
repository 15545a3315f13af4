"""Swap the strict stand-in for CuPy, and with it a private copy of the CUDA backend."""

import sys
from contextlib import contextmanager
from importlib import import_module
from unittest import mock

from gpuvol.backends import cuda
from gpuvol.backends.cuda import probe
from tests.support import strict_cupy

_USERS_OF_CUPY = (
    "launch",
    "device",
    "removals",
    "algebra",
    "batches",
    "block",
    "pools",
)
_copies, _faults = {}, {}


def _swap(modules):
    """Install these modules, removing those that are None, and return the ones replaced."""
    replaced = {name: sys.modules.pop(name, None) for name in modules}
    for name, module in modules.items():
        parent, _, child = name.rpartition(".")
        if parent:
            vars(cuda).pop(child, None)
        if module:
            sys.modules[name] = module
            if parent:
                setattr(cuda, child, module)
    return replaced


@contextmanager
def cupy_stand_in():
    names = [f"{cuda.__name__}.{name}" for name in _USERS_OF_CUPY]
    replaced = _swap({"cupy": strict_cupy} | {name: _copies.get(name) for name in names})
    try:
        _copies.update({name: import_module(name) for name in names})
        with mock.patch.object(probe, "_faults", _faults):
            yield strict_cupy
    finally:
        _swap(replaced)
