"""`gpuvol.protocol.Algebra` on the host: products cut into strips, a strip to a thread.

The strips depend on the shapes alone, so the number of threads cannot change a result.
"""

import numpy as np

from gpuvol.host import linalg
from gpuvol.runtime.arrays import Floats, Positions, round_up, spans
from gpuvol.runtime.threads import parallel_for

_NARROWEST, _MOST_STRIPS = 128, 6


def _strips(width: int) -> list[slice]:
    return spans(width, round_up(max(-(-width // _MOST_STRIPS), _NARROWEST), 16))


class HostAlgebra:
    def put(self, matrix: Floats) -> Floats:
        return matrix

    def get(self, matrix: Floats) -> Floats:
        return matrix

    def take(self, matrix: Floats, rows: Positions, columns: Positions | None = None) -> Floats:
        return matrix[rows] if columns is None else matrix.take(rows, 0).take(columns, 1)

    def diagonal(self, matrix: Floats) -> Floats:
        return matrix.diagonal().copy()

    def row_dots(self, left: Floats, right: Floats) -> Floats:
        return np.einsum("ij,ij->i", left, right)

    def add(self, target: Floats, other: Floats) -> Floats:
        return np.add(target, other, out=target)

    def product(self, left: Floats, right: Floats) -> Floats:
        if right.shape[1] <= 2 * _NARROWEST:
            return left @ right
        out = np.empty((len(left), right.shape[1]))
        parallel_for(
            lambda s: np.matmul(left, right[:, s], out=out[:, s]),
            _strips(out.shape[1]),
            work=out.size * len(right),
        )
        return out

    def dots(self, left: Floats, right: Floats) -> Floats:
        return self.product(left, right.T)

    def subtract_product(self, target: Floats, left: Floats, right: Floats) -> Floats:
        parallel_for(
            lambda s: np.subtract(target[s], left.T[s] @ right, out=target[s]),
            _strips(len(target)),
            work=target.size * len(right),
        )
        return target

    def plus_gram(self, symmetric: Floats, rows: Floats, *, in_place: bool = False) -> Floats:
        """Fills a strip of rows only from the diagonal on, which nearly halves the work."""
        out = symmetric if in_place else np.zeros(symmetric.shape)

        def fill(s: slice) -> None:
            on = slice(s.start, None)
            np.add(symmetric[s, on], rows[:, s].T @ rows[:, on], out=out[s, on])

        parallel_for(fill, _strips(len(out)), work=out.size * len(rows) / 2)
        return out

    def times_symmetric(self, rows: Floats, symmetric: Floats) -> Floats:
        out = np.empty(rows.shape)

        def fill(s: slice) -> None:
            np.matmul(rows[:, : s.stop], symmetric[: s.stop, s], out=out[:, s])
            if s.stop < len(symmetric):
                out[:, s] += rows[:, s.stop :] @ symmetric[s, s.stop :].T

        parallel_for(fill, _strips(len(symmetric)), work=symmetric.size * len(rows))
        return out

    def solve(self, symmetric: Floats, rows: Floats) -> tuple[Floats, Floats]:
        solved = linalg.solve_rows(symmetric, rows)
        return solved, self.row_dots(solved, rows)


HOST = HostAlgebra()
