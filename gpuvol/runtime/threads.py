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
_callers_limits: ContextVar[Sequence[int]] = ContextVar("limits", default=())  # for nested calls


@cache
def _blas_libraries() -> list[Any]:
    import_module("scipy.linalg")  # its BLAS must be loaded before the controller looks
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_all(limits: dict[Any, int]) -> None:
    """Since 3.8, threadpoolctl lets only the first thread that set OpenBLAS's limit change it.

    Here the last caller out may be another thread, and the user's threads must keep that right.
    """
    for library, count in limits.items():
        getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _per_thread(library: Any) -> bool:
    """True of MKL's limit, and OpenBLAS's on OpenMP. That varies by version, so it is tried."""
    before = library.num_threads
    with ThreadPoolExecutor(1) as other:
        other.submit(_set_all, {library: 1 if before != 1 else 2}).result()
    unchanged = library.num_threads == before
    _set_all({library: before})
    return bool(unchanged)


def _limit_this_thread() -> None:
    _set_all(dict.fromkeys(filter(_per_thread, _blas_libraries()), 1))


class _BlasHold:
    """Each caller restores a limit that is its own thread's. The last out restores a process's."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.shared: dict[Any, int] = {}

    @contextmanager
    def __call__(self) -> Iterator[Sequence[int]]:
        with self.lock:
            limits = {library: library.num_threads for library in _blas_libraries()}
            own = {library: n for library, n in limits.items() if _per_thread(library)}
            if not self.holders:
                self.shared = {library: n for library, n in limits.items() if library not in own}
            _set_all(dict.fromkeys(own if self.holders else limits, 1))
            self.holders += 1
        token = _callers_limits.set(_callers_limits.get() or [*(own | self.shared).values()])
        try:
            yield _callers_limits.get()
        finally:
            _callers_limits.reset(token)
            with self.lock:
                self.holders = max(self.holders - 1, 0)
                _set_all(own if self.holders else own | self.shared)

    def forget_parent(self) -> None:
        """A forked child has none of the threads that held the limit or the lock."""
        _set_all(self.shared if self.holders else {})
        self.lock, self.holders = threading.Lock(), 0


_hold_blas = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold_blas.forget_parent)


@cache
def _cpu_quotas() -> list[int]:
    return cgroups.cpu_quotas(cgroups.ROOT)


def _thread_count(blas_limits: Sequence[int]) -> int:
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
        executor = ThreadPoolExecutor(count, "gpuvol", _limit_this_thread) if count > 1 else None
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
