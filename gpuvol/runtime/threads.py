"""Threads: gpuvol splits the rows over its own, and holds BLAS to one meanwhile.

NumPy and SciPy each bring a BLAS thread pool, and the two fight over the many small calls
made here. Work is always cut into the same pieces and combined in the same order, so the
number of threads cannot change a result. No thread outlives a call, which makes forking safe.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from gpuvol.runtime import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_THREADS = 4e6  # multiply-adds; below this, waking a thread costs more than it saves

_executor: ContextVar[ThreadPoolExecutor | None] = ContextVar("executor", default=None)


@cache
def _blas_libraries() -> list[Any]:
    import_module("scipy.linalg")  # its BLAS must be loaded before the controller looks
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    """Since 3.8, threadpoolctl lets only the first thread that set OpenBLAS's limit change it.

    Here the last caller out may be another thread, and the user's threads must keep that right.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class _BlasHold:
    """The BLAS limit is per process, so the first caller in sets it and the last out lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limits: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[list[int]]:
        with self.lock:
            if not self.holders:
                self.limits = [library.num_threads for library in _blas_libraries()]
                for library in _blas_libraries():
                    _set_threads(library, 1)
            self.holders += 1
        try:
            yield self.limits
        finally:
            with self.lock:
                self.holders = max(self.holders - 1, 0)
                if not self.holders:
                    self._lift()

    def _lift(self) -> None:
        for library, limit in zip(_blas_libraries(), self.limits, strict=True):
            _set_threads(library, limit)

    def forget_parent(self) -> None:
        """A forked child has none of the threads that held the limit or the lock."""
        if self.holders:
            self._lift()
        self.lock, self.holders = threading.Lock(), 0


_hold_blas = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold_blas.forget_parent)


@cache
def _cpu_quotas() -> list[int]:
    return cgroups.cpu_quotas(cgroups.ROOT)


def _thread_count(blas_limits: list[int]) -> int:
    """BLAS has read OMP_NUM_THREADS and its like, and they are not read again.

    A Dask cluster sets them to 1 in the process that starts it, and so for any BLAS loaded later.
    That is why the highest of the BLAS limits counts.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    variables = ["NUMBA_NUM_THREADS", *["OMP_NUM_THREADS"] * (not blas_limits)]
    settings = (os.environ.get(name, "").split(",")[0].strip() for name in variables)
    limits = [cores, max(filter(None, blas_limits), default=0), *_cpu_quotas()]
    limits += [int(text) for text in settings if text.isdecimal()]
    return min(filter(None, limits), default=1)


def allowed_threads() -> int:
    with _hold_blas() as blas_limits:
        return _thread_count(blas_limits)


@contextmanager
def own_threads(*, serial: bool = False) -> Iterator[None]:
    """Inside this block `parallel_map` uses every core allowed, and BLAS uses one."""
    with _hold_blas() as blas_limits:
        count = 1 if serial else _thread_count(blas_limits)
        executor = ThreadPoolExecutor(count, "gpuvol") if count > 1 else None
        token = _executor.set(executor)
        try:
            yield
        finally:
            _executor.reset(token)
            if executor:
                executor.shutdown(cancel_futures=True)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], *, work: float
) -> Iterator[Result]:
    """Yield results in order. `work` is the rough total of multiply-adds."""
    executor = _executor.get()
    if executor is None or len(items) < 2 or work < _WORTH_THREADS:
        return map(function, items)
    return executor.map(function, items)


def parallel_for(function: Callable[[Item], object], items: Sequence[Item], *, work: float) -> None:
    for _ in parallel_map(function, items, work=work):
        pass
