"""The one way this package compiles a function."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused so that they vectorize. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels never allocate, and reference counts would cost atomics in their loops
}


def compiled(function: Function) -> Function:
    """Compile with Numba, releasing the GIL, and cache the code wherever that is possible."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but gpuvol's kernels are partly LLVM vector code, which "
            "Python cannot run; unset that variable"
        )
    # Numba names a cache file after the function, and checks only the function's own file.
    function.__qualname__ += f"_{_fingerprint(function.__code__.co_filename)}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    try:
        _enable_caching(dispatcher)
    except RuntimeError:  # neither the install nor the home directory is writable
        _cache_in_temporary_directory(dispatcher)
    return cast(Function, dispatcher)


@cache
def _fingerprint(own_file: str) -> str:
    """Of all that a kernel may be built from: its file, engine/, runtime/, and the version."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    shared = [*package.glob("engine/*.py"), *package.glob("runtime/*.py"), package / "__init__.py"]
    for file in (*sorted(shared), Path(own_file)):
        digest.update(file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()[:12]


class _QuickCache(FunctionCache):
    """Numba imports its whole compiler before it loads any cached code, which takes longer than
    most draws. These kernels call nothing of Numba's at run time, and load without it.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def _enable_caching(dispatcher: Any) -> None:
    dispatcher.enable_caching()
    if numba.version_info.short == (0, 68):  # this leans on internals, so only where it is tested
        dispatcher._cache = _QuickCache(dispatcher.py_func)


def _cache_in_temporary_directory(dispatcher: Any) -> None:
    config: Any = numba.config
    configured = config.CACHE_DIR
    try:
        directory = Path(tempfile.gettempdir(), f"gpuvol-cache-{os.getuid()}")
        directory.mkdir(mode=0o700, exist_ok=True)
        status = directory.lstat()
        # The cache holds code, so nobody else may be able to write it.
        if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700:
            config.CACHE_DIR = str(directory)
            _enable_caching(dispatcher)
    except (AttributeError, OSError, RuntimeError):
        pass  # nowhere to write: each process compiles for itself
    finally:
        config.CACHE_DIR = configured
