"""The host's share of a GPU draw, measured without a GPU.

A CPU block poses as a GPU's, and every answer that it gives is recorded. The same draw is then
run against the recording, so all that takes time is what the host does between device calls.
The CUDA backend's own wrappers, launches, transfers and waits are not counted.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.pools import ResidentPool
from gpuvol.inputs.problems import make_plan
from gpuvol.linalg.factorizations import inverse_root
from gpuvol.runtime.arrays import Positions, precision_of
from gpuvol.runtime.threads import managed_threads

# These calls download a matrix. Any other matrix stays on the device, but no vector does.
_CALLS_THAT_DOWNLOAD = {"algebra.get", "algebra.forms", "block.take", "block.gram", "pilot.gram"}

# These calls return another object on the device, which has this role.
_ROLES = {"block.batches": "batches", "block.copy_rows": "pilot"}

# A function of a call's name, its positional arguments and its keyword arguments.
Answer = Callable[[str, tuple[Any, ...], dict[str, Any]], Any]


class _Device:
    """Stands for a block, or for an object that it makes, and hands every call to `answer`."""

    def __init__(self, role: str, answer: Answer, **attributes: Any) -> None:
        self._role = role
        self._answer = answer
        vars(self).update(attributes)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def method(*args: Any, **kwargs: Any) -> Any:
            return self._answer(f"{self._role}.{name}", args, kwargs)

        return method


def _as_host_sees_it(result: Any, call: str) -> Any:
    """Copy what the host would download. Of what stays on the device, keep only the shape."""
    if isinstance(result, int):
        return result
    if isinstance(result, tuple):
        return tuple(_as_host_sees_it(part, call) for part in result)
    if result.ndim == 1 or call in _CALLS_THAT_DOWNLOAD:
        return result.copy()
    return np.broadcast_to(np.nan, result.shape)


class Recording:
    """The backend's answers in one draw with a ridge, and the `rows` that were drawn."""

    def __init__(self, X: NDArray[Any], size: int, lam: float) -> None:
        self._X = X
        self._size = size
        self._lam = lam
        self.calls: list[tuple[str, Any]] = []
        block = CpuBlock(X)
        real_objects: dict[str, Any] = {"block": block, "algebra": block.algebra}

        def record(call: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            role, method = call.split(".")
            result = getattr(real_objects[role], method)(*args, **kwargs)
            if call in _ROLES:
                real_objects[_ROLES[call]] = result
                return _Device(_ROLES[call], record)
            if call == "batches.sweep":
                stages = args[0]
                grams = result[0]
                self._stage_grams = grams[[stage.start for stage in stages]]
            self.calls.append((call, _as_host_sees_it(result, call)))
            return result

        self.rows = self._draw(record)

    def replay(self) -> Positions:
        """Draw again with the recorded answers. The result must equal `rows`."""
        calls: Iterator[tuple[str, Any]] = iter(self.calls)

        def recall(call: str, *_: Any) -> Any:
            if call in _ROLES:
                return _Device(_ROLES[call], recall)
            recorded_call, result = next(calls)
            if recorded_call != call:
                raise RuntimeError(f"the draw called {call} where {recorded_call} was recorded")
            if call == "batches.sweep":
                # In the middle of a sweep, the host factors one matrix for each stage.
                factors = [inverse_root(gram) for gram in self._stage_grams.copy()]
                return result[0], factors[0], result[2].copy()
            return _as_host_sees_it(result, call)

        return self._draw(recall)

    def _draw(self, answer: Answer) -> Positions:
        algebra = _Device("algebra", answer)
        block: Any = _Device("block", answer, algebra=algebra, shape=self._X.shape, start=0)
        block.gains_by_float32 = True  # On a GPU it is so from a few dozen columns on.
        pool = ResidentPool(block, precision_of(self._X.dtype), on_gpu=True)
        with managed_threads():
            plan = make_plan(pool, lam=self._lam)
            rows_and_rank = plan.draw_once(
                self._size, 1, np.random.default_rng(0), lambda share: None
            )
        return rows_and_rank[0]
