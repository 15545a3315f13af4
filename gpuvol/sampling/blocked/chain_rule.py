"""Forward sampling's chain rule, a block of proposals at a time."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from gpuvol.host.elimination import eliminate
from gpuvol.protocol import Algebra, Held
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.sampling.blocked.rows import trials_at_once


class ChainRule:
    """Draws in the making. `_free` whitens a row, and keeps what the chosen rows do not span."""

    def __init__(self, algebra: Algebra, whitener: Floats) -> None:
        self._algebra, self._rank = algebra, whitener.shape[1]
        self._free = self._start = algebra.put(np.ascontiguousarray(whitener.T))
        self._chosen: list[int] = []

    @property
    def n_missing(self) -> int:
        return self._rank - len(self._chosen)

    def feed(
        self, positions: Positions, thresholds: Floats, fetch: Callable[[slice], Held], most: int
    ) -> list[Positions]:
        """The draws that these proposals finish, up to `most`. `fetch` gives their stored rows."""
        algebra, finished = self._algebra, list[Positions]()
        for span in spans(len(positions), trials_at_once(self._rank)):
            parts = algebra.dots(fetch(span), self._free)
            gram = algebra.get(algebra.dots(parts, parts))
            taken = eliminate(gram, positions[span], thresholds[span], self.n_missing)[0]
            self._chosen += positions[span][taken].tolist()
            if not self.n_missing:
                finished.append(np.array(self._chosen))
                self._free, self._chosen = self._start, []
                if len(finished) == most:
                    break
            elif taken.size:
                self._free = self._without(algebra.get(algebra.take(parts, taken)))
        return finished

    def _without(self, parts: Floats) -> Held:
        """Householder reflections, I − Y T Yᵀ, turn these onto the first directions, which go."""
        algebra, (count, n_free) = self._algebra, parts.shape
        packed, T, _ = lapack.dgeqrt(count, parts.T)
        Y = np.tril(packed, -1) + np.eye(n_free, count)
        turned = algebra.product(algebra.put(Y.T), self._free)
        turned = algebra.product(algebra.put(np.triu(T).T), turned)
        rest = algebra.take(self._free, np.arange(count, n_free))
        return algebra.subtract_product(rest, algebra.put(Y[count:].T), turned)
