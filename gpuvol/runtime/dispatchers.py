"""Make the Numba dispatchers behind a `jit.compiled` function, and cache their code on disk.

A kernel is compiled together with the functions that it calls and the constants that it reads, but
Numba checks only the kernel's own file before it reuses cached code. The cache key here also covers
`_SHARED_SOURCES`, so a kernel may use code and constants from those files and its own, and no more.
"""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.types import unliteral

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered and fused so that they vectorize. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    # Kernels never allocate, and reference counts would cost atomic operations in their loops.
    "_nrt": False,
}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}

_PACKAGE = Path(__file__).parents[1]
_SHARED_SOURCES = ("cpu_kernels/*.py", "runtime/*.py", "__init__.py")  # The last has the version.

# `_QuickCache` relies on Numba's internals, so it is used only with the version it is tested on.
_QUICK_CACHE_NUMBA = (0, 68)


def cached_dispatcher(function: Callable[..., Any]) -> Any:
    """Return a dispatcher, which compiles the function or loads its code at the first call."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but gpuvol's kernels are partly LLVM vector code, which "
            "Python cannot run; unset that variable"
        )
    dispatcher = numba.njit(**_OPTIONS)(_with_key_in_name(function))
    try:
        _enable_caching(dispatcher)
    except RuntimeError:  # Neither the install nor the home directory is writable.
        _cache_in_temporary_directory(dispatcher)
    return dispatcher


def inner_dispatcher(function: Callable[..., Any]) -> Any:
    """Return a dispatcher that only other kernels can call, and whose code is cached in theirs.

    It has no wrapper for calls from Python, which would take as long to compile as the function.
    """
    dispatcher: Any = numba.njit(**_INNER_OPTIONS)(_with_key_in_name(function))
    template_for = dispatcher.get_call_template

    def template_for_any_values(argument_types: Any, keyword_types: Any) -> Any:
        # Numba would compile the function again for each constant that a kernel passes to it.
        return template_for(tuple(map(unliteral, argument_types)), keyword_types)

    dispatcher.get_call_template = template_for_any_values
    return dispatcher


def _with_key_in_name(function: Callable[..., Any]) -> Callable[..., Any]:
    """Put our key into a function's name, after which Numba names its cache file and its symbol."""
    key = _cache_key(function.__code__.co_filename)
    function.__qualname__ = f"{function.__name__}_{key}"
    return function


def _source_files(kernel_file: str) -> list[Path]:
    """List the files that a kernel in this file may be built from."""
    shared = [file for pattern in _SHARED_SOURCES for file in _PACKAGE.glob(pattern)]
    return [*sorted(shared), Path(kernel_file)]


@cache
def _cache_key(kernel_file: str) -> str:
    """Hash the sources of the kernels in this file."""
    digest = hashlib.sha256()
    for file in _source_files(kernel_file):
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


class _QuickCache(FunctionCache):
    """Numba's cache, except that it loads code without importing the compiler.

    That import takes longer than most draws. These kernels call nothing of Numba's at run time,
    so they do not need it.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def _enable_caching(dispatcher: Any) -> None:
    dispatcher.enable_caching()
    if numba.version_info.short == _QUICK_CACHE_NUMBA:
        dispatcher._cache = _QuickCache(dispatcher.py_func)


def _cache_in_temporary_directory(dispatcher: Any) -> None:
    """Cache a kernel in a temporary directory that is private to this user, if there can be one."""
    config: Any = numba.config
    configured_directory = config.CACHE_DIR
    try:
        directory = Path(tempfile.gettempdir(), f"gpuvol-cache-{os.getuid()}")
        directory.mkdir(mode=0o700, exist_ok=True)
        status = directory.lstat()
        # The cache holds code, so nobody else may be able to write it.
        is_ours = status.st_uid == os.getuid()
        is_private_directory = status.st_mode == stat.S_IFDIR | 0o700
        if is_ours and is_private_directory:
            config.CACHE_DIR = str(directory)
            _enable_caching(dispatcher)
    except (AttributeError, OSError, RuntimeError):
        pass  # There is nowhere to write, so each process compiles for itself.
    finally:
        config.CACHE_DIR = configured_directory
