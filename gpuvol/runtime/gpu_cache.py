"""Hand the freed blocks in CuPy's pool back to the device, at the end of each public call.

Other libraries cannot use those blocks. So all work on an X that is not CuPy's holds a guard. When
a call ends, the pool is emptied for each guard that is alive, or has died since the last time.

No finalizer may do this. Emptying takes the pool's lock, and the collector of cycles can run a
finalizer in a thread that holds that lock already, which would then wait for itself.
"""

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# For each guard, the function that empties the pool on its device.
_releases: dict[weakref.ref[object], Callable[[], None]] = {}

if hasattr(os, "register_at_fork"):  # A forked child cannot use its parent's GPU.
    os.register_at_fork(after_in_child=_releases.clear)


def watch(guard: object, release: Callable[[], None]) -> None:
    """Have `release` run after each public call while the guard lives, and once more after that."""
    _releases[weakref.ref(guard)] = release


def gives_gpu_memory_back(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public call. Its own arrays have been freed by the time the pool is emptied."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **options)
        finally:
            _release_all()

    return call


def _release_all() -> None:
    for guard, release in _releases.copy().items():  # Other threads may add guards meanwhile.
        if guard() is None:
            _releases.pop(guard, None)
        with suppress(RuntimeError):  # A device that has failed must not hide the call's own error.
            release()
