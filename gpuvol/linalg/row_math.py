"""The arithmetic of predictions, written once for NumPy's arrays and for CuPy's.

A prediction is made where its row lives. Operators mean the same for both kinds of array, and
`RowMath` has the few steps that need more. `Factor` and `Points` hold the two large products, and
`RowMath.put` may exchange either for a faster form with the same methods.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions

Constants = TypeVar("Constants")

N_KNOTS = 65  # Every curve has this many.


class Curves(NamedTuple):
    """A piecewise linear function of each of q columns, which is level beyond its knots."""

    columns: Positions  # (q,)
    knots: Floats  # (q, N_KNOTS), in rising order. Knots that are equal have equal values.
    values: Floats  # (q, N_KNOTS)


class Factor(NamedTuple):
    """A matrix F that is needed only for ‖xF‖²."""

    matrix: Floats  # (m, r)

    def squared_norms(self, rows: Floats, math: "RowMath") -> Floats:
        """Return ‖xF‖² for each row x."""
        return math.squared_norms(rows @ self.matrix)


class Mixture(NamedTuple):
    """A weighted sum of the linear and the Matérn kernel, less an offset for each of m points."""

    linear_weight: float
    matern_weight: float
    offsets: Floats  # (m,)


class Points(NamedTuple):
    """The m points that rows are compared with. The methods' `squares` are those of the rows."""

    columns: Floats  # (p, m)
    squares: Floats  # (m,), their inner products with themselves

    def products(self, rows: Floats) -> Floats:
        """Return the inner products of (n, p) rows with the points, (n, m)."""
        return rows @ self.columns

    def matern_sums(self, rows: Floats, squares: Floats, coef: Floats, math: "RowMath") -> Floats:
        """Return the rows' Matérn kernel, (n, m), times m coefficients."""
        return math.matern(self.products(rows), squares, self.squares) @ coef

    def matern_sums_and_mixture(
        self, rows: Floats, squares: Floats, coef: Floats, mixture: Mixture, math: "RowMath"
    ) -> tuple[Floats, Floats]:
        """Return what `matern_sums` does, and the mixture's values, (n, m)."""
        products = self.products(rows)
        matern = math.matern(products, squares, self.squares)
        mixed = products * mixture.linear_weight
        mixed += matern * mixture.matern_weight
        mixed -= mixture.offsets
        return matern @ coef, mixed


class RowMath:
    """Works on the arrays of the library `xp`."""

    def __init__(self, xp: Any) -> None:
        self._xp = xp

    def put(self, constants: Constants) -> Constants:
        """Bring a host array to this library, or else all those in a tuple, at any depth."""
        if isinstance(constants, np.ndarray):
            return self._xp.asarray(constants)
        if not isinstance(constants, tuple):
            return constants
        make: Any = getattr(constants, "_make", tuple)  # A named tuple keeps its type.
        return make(self.put(item) for item in constants)

    def side_by_side(self, columns: list[Floats]) -> Floats:
        return self._xp.stack(columns, axis=1)

    def joined(self, blocks: list[Floats]) -> Floats:
        return self._xp.concatenate(blocks, axis=1)

    def squared_norms(self, rows: Floats) -> Floats:
        return (rows * rows).sum(axis=1)

    def normal_variates(self, rows: Floats) -> Floats:
        """Give each row the mean 0 and the variance 1. A level row becomes zeros."""
        share = 1 / rows.shape[1]
        centred = rows - rows.sum(axis=1)[:, None] * share
        # The second term keeps the rounding in a level row from being blown up.
        squares = self.squared_norms(centred) + self.squared_norms(rows) * 1e-20
        return centred / self._xp.sqrt(squares * share + 1e-300)[:, None]

    def weighted_squares(self, rows: Floats, weights: Floats) -> Floats:
        """Return Σⱼ weights[j] · x[j]² for each row x."""
        return (rows * rows) @ weights

    def with_curves(self, rows: Floats, curves: Curves) -> Floats:
        """Return (n, p) rows with the curves' values as q further columns."""
        if not len(curves.columns):
            return rows
        columns = self._xp.ascontiguousarray(rows.T[curves.columns])
        values = [
            self._xp.interp(columns[index], curves.knots[index], curves.values[index])
            for index in range(len(columns))
        ]
        return self.joined([rows, self.side_by_side(values)])

    def matern(self, products: Floats, squares: Floats, other_squares: Floats) -> Floats:
        """Return the Matérn kernel of order 3/2 and length scale 1, between n and m points.

        The arguments are their inner products, (n, m), and their squared lengths, (n,) and (m,).
        """
        squared_distances = squares[:, None] + other_squares - products * 2
        scaled = self._xp.sqrt(squared_distances.clip(0, None) * 3)
        return (scaled + 1) * self._xp.exp(scaled * -1)


NUMPY_MATH = RowMath(np)
