"""`RowMath` with its slow steps compiled, for predicting very many rows on a CPU.

All of it is in float64. The kernels use conditional expressions in place of branches, which the CPU
could not predict.
"""

from collections.abc import Callable
from math import factorial, log
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from gpuvol.cpu_kernels.simd import (
    DOUBLE,
    INDEX,
    LANES,
    TILE_ROWS,
    Definition,
    Emitter,
    Value,
    intrinsic,
)
from gpuvol.linalg.factorizations import squared_norms
from gpuvol.linalg.row_math import N_KNOTS, Curves, Factor, Mixture, Points, RowMath
from gpuvol.runtime.arrays import Floats, Positions, ceil_divide, round_up
from gpuvol.runtime.jit import compiled

# The C library's exponential does not vectorize. So exp(−s) is written as 2^−(whole + fraction),
# and Taylor's series gives 2^−fraction to 1e-14, because the fraction is at most a half.
_LN_2 = log(2)
_TAYLOR_COEFFICIENTS = np.array([(-_LN_2) ** power / factorial(power) for power in range(12)])
# At a distance r the kernel is (1 + s) · exp(−s), with s = √3 · r. Its *halvings* are s / ln 2.
_HALVINGS_SQUARED = 3 / _LN_2**2  # at a distance of 1
_MOST_HALVINGS = 65.0  # Beyond this many the kernel is below 2e-18.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

_GROUP = 8  # A curve's 64 segments are searched as this many groups of this many.
_TINY = float(np.finfo(np.float64).tiny)
_PANEL_ROWS = 32  # This many rows stay in cache while the curves or the strips go by.
_STRIP_WIDTH = 3 * LANES  # A tile of this width takes three quarters of the registers.
_MATRIX = types.Array(types.float64, 2, "C")

# This is `intrinsic`, typed for one that returns an index.
_index_intrinsic: Callable[[Callable[..., Definition]], Callable[..., int]] = extending.intrinsic


class CompiledRowMath(RowMath):
    def __init__(self) -> None:
        super().__init__(np)

    def put(self, constants: Any) -> Any:
        if isinstance(constants, Factor):
            return TriangularFactor.of(constants)
        if isinstance(constants, Points):
            return TiledPoints.of(constants)
        return super().put(constants)

    def squared_norms(self, rows: Floats) -> Floats:
        return squared_norms(rows)

    def weighted_squares(self, rows: Floats, weights: Floats) -> Floats:
        out = np.empty(len(rows))
        _fill_weighted_squares(np.ascontiguousarray(rows), weights, out)
        return out

    def with_curves(self, rows: Floats, curves: Curves) -> Floats:
        if not len(curves.columns):
            return np.ascontiguousarray(rows)  # The kernels that follow then share one copy.
        assert curves.knots.shape[1] == N_KNOTS == _GROUP**2 + 1
        n_rows, n_columns = rows.shape
        out = np.empty((n_rows, n_columns + len(curves.columns)))
        out[:, :n_columns] = rows
        knots = np.ascontiguousarray(curves.knots)
        group_starts = np.ascontiguousarray(knots[:, :-1:_GROUP])
        segments = np.empty(_PANEL_ROWS, np.int64)
        x = np.empty(_PANEL_ROWS)
        _fill_curves(curves.columns, group_starts, knots, curves.values, segments, x, out)
        return out


def _padded_row(values: Floats, multiple: int) -> Floats:
    """Return values as a matrix of one row, with zeros up to a multiple of this width."""
    row = np.zeros((1, round_up(len(values), multiple)))
    row[0, : len(values)] = values
    return row


def _cut_into_strips(matrix: Floats) -> Floats:
    """Return a matrix's columns as (n_strips, height, _STRIP_WIDTH), padded with zeros."""
    height, width = matrix.shape
    n_strips = ceil_divide(width, _STRIP_WIDTH)
    padded = np.pad(matrix, [(0, 0), (0, n_strips * _STRIP_WIDTH - width)])
    return np.ascontiguousarray(padded.reshape(height, n_strips, _STRIP_WIDTH).swapaxes(0, 1))


class TiledPoints(NamedTuple):
    """Stands for `Points`. It goes from a panel of rows to their results within the cache."""

    points: Points
    strips: Floats  # of the points' columns
    padded_squares: Floats  # (1, n_strips · _STRIP_WIDTH)

    @classmethod
    def of(cls, points: Points) -> "TiledPoints":
        squares = _padded_row(points.squares, _STRIP_WIDTH)
        return cls(points, _cut_into_strips(points.columns), squares)

    def products(self, rows: Floats) -> Floats:
        return self.points.products(rows)

    def matern_sums(self, rows: Floats, squares: Floats, coef: Floats, math: RowMath) -> Floats:
        no_mixture = Mixture(0.0, 0.0, np.empty(0))
        sums, _ = self.matern_sums_and_mixture(rows, squares, coef, no_mixture, math)
        return sums

    def matern_sums_and_mixture(
        self, rows: Floats, squares: Floats, coef: Floats, mixture: Mixture, math: RowMath
    ) -> tuple[Floats, Floats]:
        assert rows.shape[1] == self.strips.shape[1]
        assert len(coef) == len(self.points.squares)
        sums = np.empty(len(rows))
        mixed = np.empty((len(rows), len(mixture.offsets)))
        products, halvings = np.empty((2, _PANEL_ROWS, self.padded_squares.size))
        _fill_kernels(
            np.ascontiguousarray(rows),
            _padded_row(squares, TILE_ROWS),
            self.strips,
            self.padded_squares,
            coef,
            mixture,
            products,
            halvings,
            sums,
            mixed,
        )
        return sums, mixed


class TriangularFactor(NamedTuple):
    """Stands for a `Factor`, rotated to be triangular. That keeps the norms and halves the work."""

    strips: Floats  # of a lower triangular matrix

    @classmethod
    def of(cls, factor: Factor) -> "TriangularFactor":
        upper = np.asarray(np.linalg.qr(factor.matrix.T, mode="r"))
        return cls(_cut_into_strips(upper.T))

    def squared_norms(self, rows: Floats, math: RowMath) -> Floats:
        assert rows.shape[1] == self.strips.shape[1]
        sums = np.zeros((round_up(len(rows), TILE_ROWS), LANES))
        _add_squared_products(np.ascontiguousarray(rows), self.strips, sums)
        return sums[: len(rows)] @ np.ones(LANES)


def _emit_tile(
    emit: Emitter, rows: Value, i: Value, top: Value, strip: Value
) -> dict[tuple[int, int], Value]:
    """Emit ``rows[i : i + TILE_ROWS, top:] @ strip[top:]``, as `Emitter.tile` returns it.

    Past the end of `rows` the last row is read again, so they need no padding.
    """
    builder = emit.builder
    rows_at = emit.matrix(_MATRIX, rows)
    strip_at = emit.matrix(_MATRIX, strip)
    shape = emit.context.make_array(_MATRIX)(emit.context, builder, rows).shape
    height, width = cgutils.unpack_tuple(builder, shape)
    last = emit.plus(height, -1)
    positions = [
        emit.call("llvm.smin.i64", INDEX, emit.plus(i, row), last) for row in range(TILE_ROWS)
    ]
    return emit.tile(
        builder.sub(width, top),
        left=lambda row, k: rows_at(positions[row], builder.add(top, k)),
        right=lambda k, column: strip_at(builder.add(top, k), INDEX(column)),
        n_vectors=_STRIP_WIDTH // LANES,
    )


@intrinsic
def _distance_tile(
    _: Any,
    rows: Any,
    squares: Any,
    first: Any,
    i: Any,
    strip: Any,
    point_squares: Any,
    j: Any,
    products: Any,
    halvings: Any,
) -> Definition:
    """Write the products and halvings of a strip and the rows from first + i on, at [i, j].

    The slow square roots are taken here so that the CPU can overlap them with the next tile.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        rows, squares, first, i, strip, point_squares, j, products, halvings = arguments
        emit = Emitter(context, builder)
        squares_at = emit.matrix(_MATRIX, squares)
        point_squares_at = emit.matrix(_MATRIX, point_squares)
        products_at = emit.matrix(_MATRIX, products)
        halvings_at = emit.matrix(_MATRIX, halvings)
        zero = emit.broadcast(DOUBLE(0))
        scale = emit.broadcast(DOUBLE(_HALVINGS_SQUARED))
        most = emit.broadcast(DOUBLE(_MOST_HALVINGS))

        top_row = builder.add(first, i)
        for (row, column), product in _emit_tile(emit, rows, top_row, INDEX(0), strip).items():
            place = (emit.plus(i, row), emit.plus(j, column))
            square = emit.broadcast(builder.load(squares_at(INDEX(0), emit.plus(top_row, row))))
            both_squares = builder.fadd(square, emit.load(point_squares_at(INDEX(0), place[1])))
            squared = builder.fsub(both_squares, builder.fadd(product, product))
            squared = builder.select(builder.fcmp_ordered("<", squared, zero), zero, squared)
            count = emit.call(f"llvm.sqrt.v{LANES}f64", zero.type, builder.fmul(squared, scale))
            count = builder.select(builder.fcmp_ordered(">", count, most), most, count)
            emit.store(product, products_at(*place))
            emit.store(count, halvings_at(*place))

    index = types.int64
    inputs = (_MATRIX, _MATRIX, index, index, _MATRIX, _MATRIX, index)
    return types.void(*inputs, _MATRIX, _MATRIX), generate


@compiled
def _fill_kernels(
    rows: Floats,
    squares: Floats,
    strips: Floats,
    point_squares: Floats,
    coef: Floats,
    mixture: Mixture,
    products: Floats,
    halvings: Floats,
    sums: Floats,
    mixed: Floats,
) -> None:
    """Fill `sums`, and `mixed` if it has columns. `products` and `halvings` are a panel's scratch.

    Both kinds of squares are one row, padded to whole tiles.
    """
    linear_weight, matern_weight, offsets = mixture
    for first in range(0, len(rows), _PANEL_ROWS):
        height = min(_PANEL_ROWS, len(rows) - first)
        for strip in range(len(strips)):
            j = strip * _STRIP_WIDTH
            for i in range(0, height, TILE_ROWS):
                _distance_tile(
                    rows, squares, first, i, strips[strip], point_squares, j, products, halvings
                )
        for i in range(height):
            matern = halvings[i]
            total = 0.0
            for j in range(len(coef)):
                matern[j] = (1 + _LN_2 * matern[j]) * _half_to_the(matern[j])
                total += matern[j] * coef[j]
            sums[first + i] = total
            for j in range(len(offsets)):
                value = linear_weight * products[i, j] + matern_weight * matern[j]
                mixed[first + i, j] = value - offsets[j]


@intrinsic
def _add_squared_tile(_: Any, rows: Any, i: Any, top: Any, strip: Any, sums: Any) -> Definition:
    """Add the squares of ``rows[i : i + TILE_ROWS, top:] @ strip[top:]`` to the lanes of `sums`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        rows, i, top, strip, sums = arguments
        emit = Emitter(context, builder)
        sums_at = emit.matrix(_MATRIX, sums)
        for (row, _column), product in _emit_tile(emit, rows, i, top, strip).items():
            pointer = sums_at(emit.plus(i, row), INDEX(0))
            squares = builder.fmul(product, product)
            emit.store(builder.fadd(emit.load(pointer), squares), pointer)

    return types.void(_MATRIX, types.int64, types.int64, _MATRIX, _MATRIX), generate


@compiled
def _add_squared_products(rows: Floats, strips: Floats, sums: Floats) -> None:
    """Add the squares of each row's product with a `TriangularFactor` to its row of `sums`."""
    for first in range(0, len(rows), _PANEL_ROWS):
        stop = min(first + _PANEL_ROWS, len(rows))
        for strip in range(len(strips)):
            for i in range(first, stop, TILE_ROWS):
                _add_squared_tile(rows, i, strip * _STRIP_WIDTH, strips[strip], sums)


@compiled
def _fill_weighted_squares(rows: Floats, weights: Floats, out: Floats) -> None:
    for i in range(rows.shape[0]):
        total = 0.0
        for j in range(rows.shape[1]):
            total += rows[i, j] * rows[i, j] * weights[j]
        out[i] = total


@_index_intrinsic
def _last_reached(_: Any, knots: Any, curve: Any, first: Any, x: Any) -> Definition:
    """Return the place in ``knots[curve, first : first + _GROUP]`` of the last that is ≤ x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> Value:
        knots, curve, first, x = arguments
        emit = Emitter(context, builder)
        knots_at = emit.matrix(signature.args[0], knots)
        place = INDEX(_GROUP - 1)
        for offset in range(0, _GROUP, LANES):
            vector = emit.load(knots_at(curve, emit.plus(first, offset)))
            is_beyond = builder.fcmp_ordered(">", vector, emit.broadcast(x))
            bits = builder.zext(builder.bitcast(is_beyond, ir.IntType(LANES)), INDEX)
            place = builder.sub(place, builder.ctpop(bits))
        return place

    return types.int64(knots, types.int64, types.int64, types.float64), generate


@compiled
def _fill_curves(
    columns: Positions,
    group_starts: Floats,
    knots: Floats,
    values: Floats,
    segments: Positions,
    x: Floats,
    rows: Floats,
) -> None:
    """Write the curves' values to the last columns of `rows`. `segments` and `x` are scratch.

    Each step is taken for a panel of rows before the next, so that none waits for the one before.
    """
    first_result = rows.shape[1] - len(knots)
    for first in range(0, len(rows), len(x)):
        panel = rows[first : first + len(x)]
        for curve in range(len(knots)):
            column = panel[:, columns[curve]]
            result = panel[:, first_result + curve]
            at = knots[curve]
            value = values[curve]
            lowest = at[0]
            highest = at[-1]
            for i in range(len(panel)):
                entry = column[i] if column[i] > lowest else lowest
                x[i] = entry if entry < highest else highest
                segments[i] = _GROUP * _last_reached(group_starts, curve, 0, x[i])
            for i in range(len(panel)):
                segments[i] += _last_reached(knots, curve, segments[i], x[i])
            for i in range(len(panel)):
                start = np.uint64(segments[i])
                end = start + np.uint64(1)
                length = at[end] - at[start]
                length = length if length > _TINY else _TINY  # The last two knots may be equal.
                share = (x[i] - at[start]) / length
                result[i] = value[start] + share * (value[end] - value[start])


@compiled
def _half_to_the(power: float) -> float:
    """Return 2^−power, for a power from 0 to 1,000."""
    whole = np.rint(power)
    fraction = power - whole
    # The even and the odd terms are summed apart, so that the CPU can work on both at once.
    square = fraction * fraction
    even = _TAYLOR_COEFFICIENTS[-2]
    odd = _TAYLOR_COEFFICIENTS[-1]
    for index in range(len(_TAYLOR_COEFFICIENTS) - 4, -1, -2):
        even = even * square + _TAYLOR_COEFFICIENTS[index]
        odd = odd * square + _TAYLOR_COEFFICIENTS[index + 1]
    # Adding 2^52 leaves a whole number in the lowest bits, and the shift makes it an exponent.
    exponent = np.float64(2.0**_MANTISSA_BITS + _EXPONENT_BIAS - whole).view(np.int64)
    scale = np.int64(exponent << _MANTISSA_BITS).view(np.float64)
    return (even + odd * fraction) * scale
