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
from gpuvol.host.linalg import inverse_root
from gpuvol.inputs.problems import plan_for
from gpuvol.runtime.arrays import Positions, precision_of
from gpuvol.runtime.threads import own_threads

_MATRICES_FOR_THE_HOST = {"algebra.get", "block.take", "block.gram", "algebra.forms"}

Answer = Callable[[str, tuple[Any, ...], dict[str, Any]], Any]


class _Device:
    """Stands for a block, its algebra or its batches, and hands every call to `answer`."""

    def __init__(self, role: str, answer: Answer, **attributes: Any) -> None:
        self._role, self._answer = role, answer
        vars(self).update(attributes)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *given, **named: self._answer(f"{self._role}.{name}", given, named)


def _copied(result: Any, call: str) -> Any:
    """What the host gets is copied, as by a download. Of the rest only the shape is kept."""
    if isinstance(result, int):
        return result
    if isinstance(result, tuple):
        return tuple(_copied(part, call) for part in result)
    if result.ndim == 1 or call in _MATRICES_FOR_THE_HOST:
        return result.copy()
    return np.broadcast_to(np.nan, result.shape)


class Recording:
    """One draw with a ridge. `replay` must give the same `rows`."""

    def __init__(self, X: NDArray[Any], size: int, lam: float) -> None:
        self._X, self._size, self._lam = X, size, lam
        self.calls: list[tuple[str, Any]] = []
        block = CpuBlock(X)
        real: dict[str, Any] = {"block": block, "algebra": block.algebra}

        def record(call: str, given: tuple[Any, ...], named: dict[str, Any]) -> Any:
            role, name = call.split(".")
            result = getattr(real[role], name)(*given, **named)
            if call == "block.batches":
                real["batches"] = result
                return _Device("batches", record)
            if call == "batches.sweep":
                self._stage_sums = result[0][[stage.start for stage in given[0]]]
            self.calls.append((call, _copied(result, call)))
            return result

        self.rows = self._draw(record)

    def replay(self) -> Positions:
        calls: Iterator[tuple[str, Any]] = iter(self.calls)

        def recall(call: str, *_: Any) -> Any:
            if call == "block.batches":
                return _Device("batches", recall)
            recorded, result = next(calls)
            if recorded != call:
                raise RuntimeError(f"the draw called {call} where {recorded} was recorded")
            if call == "batches.sweep":  # midway, the host factors a matrix for each stage
                factors = [inverse_root(gram) for gram in self._stage_sums.copy()]
                return result[0], factors[0], result[2].copy()
            return _copied(result, call)

        return self._draw(recall)

    def _draw(self, answer: Answer) -> Positions:
        algebra = _Device("algebra", answer)
        block: Any = _Device("block", answer, algebra=algebra, shape=self._X.shape, start=0)
        pool = ResidentPool(block, precision_of(self._X.dtype), on_gpu=True)
        with own_threads():
            plan = plan_for(pool, lam=self._lam)
            return plan.draw_once(self._size, 1, np.random.default_rng(0), lambda share: None)[0]
