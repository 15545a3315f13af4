"""Weights for the rows of any block in host memory."""

from gpuvol.runtime.arrays import Floats, Positions


class HostWeights:
    """`gpuvol.protocol.Weights` in host memory."""

    def __init__(self, weights: Floats) -> None:
        self._weights = weights
        self._running_sum = weights.cumsum()
        self.total = float(self._running_sum[-1]) if len(weights) else 0.0

    def at(self, points: Floats) -> tuple[Positions, Floats]:
        rows = self._running_sum.searchsorted(points, side="right")
        return rows, self._weights[rows]
