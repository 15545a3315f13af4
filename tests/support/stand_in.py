"""Run the CUDA backend with no GPU, by putting `strict_cupy` in the place of CuPy.

A module keeps the `cupy` that it first imported. So the stand-in has its own copies of the modules
that import CuPy, and tests on a real GPU can run in the same process.
"""

import sys
from contextlib import contextmanager
from importlib import import_module
from unittest import mock

from gpuvol.backends import cuda
from gpuvol.backends.cuda import probe
from tests.support import strict_cupy

_USERS_OF_CUPY = [
    f"{cuda.__name__}.{name}"
    for name in (
        "launch",
        "launch_regvol",
        "device",
        "products",
        "removals",
        "algebra",
        "batches",
        "block",
        "pool_builders",
    )
]

# These last from one use of the stand-in to the next.
_module_copies = {}
_probe_faults = {}


@contextmanager
def cupy_stand_in():
    """Make ``import cupy`` give `strict_cupy`, and yield that module."""
    copies = {name: _module_copies.get(name) for name in _USERS_OF_CUPY}
    originals = _swap_modules({"cupy": strict_cupy, "cupyx": strict_cupy.cupyx} | copies)
    try:
        for name in _USERS_OF_CUPY:
            _module_copies[name] = import_module(name)
        with mock.patch.object(probe, "_faults", _probe_faults):
            yield strict_cupy
    finally:
        _swap_modules(originals)


def _swap_modules(modules):
    """Install these modules by name, and return the ones replaced. None stands for no module."""
    replaced = {name: sys.modules.pop(name, None) for name in modules}
    for name, module in modules.items():
        if module is not None:
            sys.modules[name] = module
        if name in _USERS_OF_CUPY:
            # `from package import module` looks at the package's attributes first.
            attribute = name.removeprefix(f"{cuda.__name__}.")
            vars(cuda).pop(attribute, None)
            if module is not None:
                setattr(cuda, attribute, module)
    return replaced
