"""Spread work over gpuvol's threads, and limit BLAS to one thread meanwhile.

NumPy and SciPy each bring a BLAS thread pool, and the two fight over the many small calls made
here. So a public function enters `managed_threads`, and the code below it calls `parallel_map`.

Work is always cut into the same pieces and combined in the same order, so the number of threads
cannot change a result. No thread outlives a call, which makes forking safe.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any, TypeAlias, TypeVar

from threadpoolctl import ThreadpoolController

from gpuvol.runtime import cgroups

Item = TypeVar("Item")
Result = TypeVar("Result")
BlasLibrary: TypeAlias = Any  # This is threadpoolctl's controller of one loaded library.

# Below this many multiply-adds, waking a thread costs more than it saves.
_MIN_PARALLEL_WORK = 4e6

_executor: ContextVar[ThreadPoolExecutor | None] = ContextVar("executor", default=None)

# A nested call finds BLAS limited to one thread, so it reads the user's limits from here.
_outermost_limits: ContextVar[Sequence[int]] = ContextVar("outermost_limits", default=())


@contextmanager
def managed_threads(*, serial: bool = False) -> Iterator[None]:
    """Let `parallel_map` use every core allowed inside this block, and BLAS only one."""
    with _blas_limiter.single_threaded() as blas_limits:
        n_threads = 1 if serial else _thread_count(blas_limits)
        executor = None
        if n_threads > 1:
            executor = ThreadPoolExecutor(
                n_threads, thread_name_prefix="gpuvol", initializer=_limit_blas_in_this_thread
            )
        token = _executor.set(executor)
        try:
            yield
        finally:
            _executor.reset(token)
            if executor is not None:
                executor.shutdown(cancel_futures=True)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], *, work: float
) -> Iterator[Result]:
    """Apply a function to each item, on threads if that pays, and yield the results in order.

    `work` is the rough total of multiply-adds. Outside `managed_threads`, and inside one of its
    workers, the calling thread does everything.
    """
    executor = _executor.get()
    if executor is None or len(items) < 2 or work < _MIN_PARALLEL_WORK:
        return map(function, items)
    return executor.map(function, items)


def parallel_for(function: Callable[[Item], object], items: Sequence[Item], *, work: float) -> None:
    """Run `parallel_map` to the end, for a function that writes its results in place."""
    for _ in parallel_map(function, items, work=work):
        pass


def allowed_threads() -> int:
    """Return how many threads `managed_threads` would use."""
    with _blas_limiter.single_threaded() as blas_limits:
        return _thread_count(blas_limits)


def _thread_count(blas_limits: Sequence[int]) -> int:
    """Return the lowest limit among the cores, CPU quotas, BLAS and NUMBA_NUM_THREADS.

    BLAS has already read OMP_NUM_THREADS and its like, so they are not read again. A Dask cluster
    sets them to 1 in the process that starts it, and so for any BLAS that is loaded later. That is
    why the highest of the BLAS limits counts.
    """
    limits = [_core_count(), *_cpu_quotas(), _limit_in_environment("NUMBA_NUM_THREADS")]
    if blas_limits:
        limits.append(max(limit or 0 for limit in blas_limits))
    else:
        limits.append(_limit_in_environment("OMP_NUM_THREADS"))
    # A limit of 0 or None is unknown, or not set.
    return min((limit for limit in limits if limit), default=1)


def _core_count() -> int | None:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count()


@cache
def _cpu_quotas() -> list[int]:
    return cgroups.cpu_quotas(cgroups.ROOT)


def _limit_in_environment(variable: str) -> int | None:
    """Read a count of threads. Of a list such as OpenMP's "4,2", the first is the outermost."""
    text = os.environ.get(variable, "").split(",")[0].strip()
    return int(text) if text.isdecimal() else None


# The rest of this file limits BLAS, and gives the user's limits back afterwards.


@cache
def _blas_libraries() -> list[BlasLibrary]:
    import_module("scipy.linalg")  # Its BLAS must be loaded before the controller looks.
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_limit(library: BlasLibrary, n_threads: int) -> None:
    """Set a library's limit, from any thread.

    Since 3.8, threadpoolctl lets only the first thread that set OpenBLAS's limit change it. Here
    the last caller to leave may be another thread, and the user's threads must keep that right.
    So this calls the setter underneath, where there is one.
    """
    set_num_threads = getattr(library, "_real_set_num_threads", library.set_num_threads)
    set_num_threads(n_threads)


def _set_limits(limits: dict[BlasLibrary, int]) -> None:
    for library, n_threads in limits.items():
        _set_limit(library, n_threads)


@cache
def _has_limit_per_thread(library: BlasLibrary) -> bool:
    """Say whether each thread has its own limit, as in MKL and in OpenBLAS on OpenMP.

    That varies by version, so this changes the limit in another thread and looks at the effect.
    """
    limit = library.num_threads
    other_limit = 2 if limit == 1 else 1
    with ThreadPoolExecutor(1) as other_thread:
        other_thread.submit(_set_limit, library, other_limit).result()
    is_unchanged = library.num_threads == limit
    _set_limit(library, limit)
    return bool(is_unchanged)


def _limit_blas_in_this_thread() -> None:
    for library in _blas_libraries():
        if _has_limit_per_thread(library):
            _set_limit(library, 1)


class _BlasLimiter:
    """Keeps BLAS at one thread for callers that may overlap, in any threads.

    A limit that belongs to a thread is saved and restored by each caller. A limit that belongs to
    the process is saved by the first caller to enter, and restored by the last to leave.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_callers = 0
        self._process_limits: dict[BlasLibrary, int] = {}

    @contextmanager
    def single_threaded(self) -> Iterator[Sequence[int]]:
        """Limit BLAS inside the block, and yield the limits that the user had set."""
        thread_limits = self._enter()
        users_limits = _outermost_limits.get()
        if not users_limits:
            users_limits = [*thread_limits.values(), *self._process_limits.values()]
        token = _outermost_limits.set(users_limits)
        try:
            yield users_limits
        finally:
            _outermost_limits.reset(token)
            self._leave(thread_limits)

    def _enter(self) -> dict[BlasLibrary, int]:
        """Set the limits to 1, and return the former limits that belong to this thread."""
        with self._lock:
            limits = {library: library.num_threads for library in _blas_libraries()}
            thread_limits = {}
            process_limits = {}
            for library, limit in limits.items():
                if _has_limit_per_thread(library):
                    thread_limits[library] = limit
                else:
                    process_limits[library] = limit
            _set_limits(dict.fromkeys(thread_limits, 1))
            if self._n_callers == 0:
                self._process_limits = process_limits
                _set_limits(dict.fromkeys(process_limits, 1))
            self._n_callers += 1
        return thread_limits

    def _leave(self, thread_limits: dict[BlasLibrary, int]) -> None:
        with self._lock:
            self._n_callers = max(self._n_callers - 1, 0)  # A fork may have reset the count.
            _set_limits(thread_limits)
            if self._n_callers == 0:
                _set_limits(self._process_limits)

    def reset_after_fork(self) -> None:
        """Start afresh in a forked child, which lacks the threads that had the limit or lock."""
        if self._n_callers > 0:
            _set_limits(self._process_limits)
        self._lock = threading.Lock()
        self._n_callers = 0


_blas_limiter = _BlasLimiter()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_limiter.reset_after_fork)
