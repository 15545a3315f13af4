"""`compiled`, the decorator that turns a function into a Numba kernel.

Numba is imported only when a kernel is first needed, so a small problem never waits for it.
`dispatchers` then builds the kernel, and keeps its code on disk.
"""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class Kernel:
    """Stands for a function's two Numba dispatchers, and makes each when it is first needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._dispatcher: Any = None
        self._lock = threading.Lock()

    @property
    def dispatcher(self) -> Any:
        """The dispatcher that Python calls."""
        if self._dispatcher is None:
            from gpuvol.runtime.dispatchers import cached_dispatcher

            with self._lock:  # Threads often come to a kernel together, and must share its code.
                if self._dispatcher is None:
                    self._dispatcher = cached_dispatcher(self._function)
        return self._dispatcher

    @cached_property
    def _numba_type_(self) -> Any:
        """Numba reads this attribute when it compiles another kernel that calls this one."""
        from gpuvol.runtime.dispatchers import inner_dispatcher

        self._inner_dispatcher = inner_dispatcher(self._function)  # The type holds it only weakly.
        return self._inner_dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)


def compiled(function: Function) -> Function:
    """Compile with Numba, releasing the GIL, and cache the code wherever that is possible."""
    return cast(Function, Kernel(function))
