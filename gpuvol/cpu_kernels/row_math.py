"""`RowMath` with its two slow steps compiled, for predicting very many rows on a CPU.

The kernels use conditional expressions in place of branches, which the CPU could not predict.
"""

from math import factorial

import numpy as np

from gpuvol.linalg.factorizations import squared_norms
from gpuvol.linalg.row_math import Curves, RowMath
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.jit import compiled

# The C library's exponential does not vectorize. So exp(−s) is Taylor's series for exp(−s / 64),
# squared six times, which is right to 1e-13. Beyond the largest s the kernel is below 2e-18.
_N_SQUARINGS = 6
_LARGEST_EXPONENT = 45.0
_TAYLOR_COEFFICIENTS = np.array([1 / factorial(power) for power in range(16, -1, -1)])


class CompiledRowMath(RowMath):
    def __init__(self) -> None:
        super().__init__(np)

    def squared_norms(self, rows: Floats) -> Floats:
        return squared_norms(rows)

    def with_curves(self, rows: Floats, curves: Curves) -> Floats:
        if not len(curves.columns):
            return rows
        n_rows, n_columns = rows.shape
        out = np.empty((n_rows, n_columns + len(curves.columns)))
        out[:, :n_columns] = rows
        knots = np.ascontiguousarray(curves.knots)
        _fill_curves(curves.columns, knots, curves.values, np.empty(n_rows, np.uint64), out)
        return out

    def matern(self, products: Floats, squares: Floats, other_squares: Floats) -> Floats:
        out = np.empty(products.shape)
        _fill_matern(products, squares, other_squares, out)
        return out


@compiled
def _fill_curves(
    columns: Positions, knots: Floats, values: Floats, starts: Positions, rows: Floats
) -> None:
    """Write the curves' values to the last columns of `rows`. `starts` is scratch, (n,).

    The number of knots is a power of two plus one. Each step of the binary search is taken for all
    rows before the next, so that no step waits for the one before it.
    """
    n_curves, n_knots = knots.shape
    first_result = rows.shape[1] - n_curves
    for curve in range(n_curves):
        x = rows[:, columns[curve]]
        at = knots[curve]
        value = values[curve]
        starts[:] = 0
        step = np.uint64(n_knots // 2)
        while step:
            for i in range(len(x)):
                starts[i] += step * np.uint64(at[starts[i] + step] <= x[i])
            step >>= np.uint64(1)
        for i in range(len(x)):
            start = starts[i]
            end = start + np.uint64(1)
            share = (x[i] - at[start]) / (at[end] - at[start])
            share = min(share, 1.0) if share > 0 else 0.0  # Between equal knots it may be NaN.
            rows[i, first_result + curve] = value[start] + share * (value[end] - value[start])


@compiled
def _fill_matern(products: Floats, squares: Floats, other_squares: Floats, out: Floats) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            squared_distance = squares[i] + other_squares[j] - 2 * products[i, j]
            scaled = np.sqrt(0.0 if squared_distance < 0 else 3 * squared_distance)
            scaled = _LARGEST_EXPONENT if scaled > _LARGEST_EXPONENT else scaled
            fraction = scaled * (-1 / 2**_N_SQUARINGS)
            exponential = 0.0
            for index in range(len(_TAYLOR_COEFFICIENTS)):
                exponential = exponential * fraction + _TAYLOR_COEFFICIENTS[index]
            for _ in range(_N_SQUARINGS):
                exponential *= exponential
            out[i, j] = (1 + scaled) * exponential
