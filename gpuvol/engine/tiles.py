"""The innermost loops of the CPU kernels, as Numba intrinsics.

BLAS cannot gather rows, and spends much of a tall, narrow product on packing. These loops keep
a tile of the result in registers instead. None checks bounds: callers pad to whole tiles.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils

from gpuvol.engine.simd import (
    DOUBLE,
    INDEX,
    LANES,
    TILE_COLUMNS,
    Definition,
    Emitter,
    Value,
    intrinsic,
)

COLUMN_RUN = 32  # rows that `downdate_columns` takes at once


def _gram_tile(width: int) -> Callable[..., None]:
    @intrinsic
    def gram_tile(
        _: Any, panel: Any, depth: Any, i: Any, j: Any, gram: Any, metric: Any, traces: Any
    ) -> Definition:
        """Add the tile at (i, j) of C = panel[:depth]ᵀ panel[:depth] to `gram`.

        The tile's share of ⟨metric, C⟩ is added to the LANES entries of ``traces[0]``.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
            emit = Emitter(context, builder)
            panel, gram, metric, traces = (
                emit.matrix(signature.args[index], arguments[index]) for index in (0, 4, 5, 6)
            )
            depth, i, j = arguments[1:4]
            tile = emit.tile(
                depth,
                lambda row, k: panel(k, emit.plus(i, row)),
                lambda k, column: panel(k, emit.plus(j, column)),
                width,
            )
            shares = emit.accumulators(4)  # independent chains hide the latency
            for count, ((row, column), value) in enumerate(tile.items()):
                place = emit.plus(i, row), emit.plus(j, column)
                emit.store(builder.fadd(emit.load(gram(*place)), value), gram(*place))
                emit.multiply_add(emit.load(metric(*place)), value, shares[count % 4])
            trace = emit.load(traces(INDEX(0), INDEX(0)))
            for share in shares:
                trace = builder.fadd(trace, builder.load(share))
            emit.store(trace, traces(INDEX(0), INDEX(0)))

        index = types.int64
        return types.void(panel, index, index, index, gram, metric, traces), generate

    return gram_tile


gram_tile, half_gram_tile = _gram_tile(TILE_COLUMNS), _gram_tile(LANES)


@intrinsic
def product_tile(
    _: Any, panel: Any, depth: Any, i: Any, j: Any, strips: Any, first: Any, out: Any
) -> Definition:
    """Write ``panel[i:, :depth] @ strips[first : first + depth]`` to the tile at out[i, j]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        emit = Emitter(context, builder)
        panel, strips, out = (
            emit.matrix(signature.args[index], arguments[index]) for index in (0, 4, 6)
        )
        depth, i, j, _, first = arguments[1:6]
        tile = emit.tile(
            depth,
            lambda row, k: panel(emit.plus(i, row), k),
            lambda k, column: strips(builder.add(first, k), INDEX(column)),
        )
        for (row, column), value in tile.items():
            emit.store(value, out(emit.plus(i, row), emit.plus(j, column)))

    index = types.int64
    return types.void(panel, index, index, index, strips, index, out), generate


def _dots(emit: Emitter, address: Value, row_step: Value, length: Value, vector: Value) -> Value:
    """The dot products of LANES float64 rows with one padded vector, a row to each lane."""
    builder, sums = emit.builder, emit.accumulators(LANES)
    starts = [builder.add(address, builder.mul(row_step, INDEX(row))) for row in range(LANES)]
    rows = [builder.inttoptr(start, DOUBLE.as_pointer()) for start in starts]

    def add(column: Value, load: Callable[[Value], Value]) -> None:
        entries = emit.load(builder.gep(vector, [column]))
        for row, total in zip(rows, sums, strict=True):
            emit.multiply_add(load(builder.gep(row, [column])), entries, total)

    whole = builder.and_(length, INDEX(-LANES))
    with cgutils.for_range_slice(builder, INDEX(0), whole, INDEX(LANES)) as (column, _):
        add(column, emit.load)
    with builder.if_then(builder.icmp_signed("<", whole, length)):
        add(whole, lambda pointer: emit.load_first(pointer, builder.sub(length, whole)))
    return emit.lane_sums([builder.load(total) for total in sums])


@intrinsic
def row_dots(_: Any, address: Any, row_step: Any, length: Any, work: Any, at: Any) -> Definition:
    """Dot LANES rows at `address` with ``work[1]``, into ``work[0, at:]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        emit = Emitter(context, builder)
        work = emit.matrix(signature.args[3], arguments[3])
        address, row_step, length, _, at = arguments
        dots = _dots(emit, address, row_step, length, work(INDEX(1), INDEX(0)))
        emit.store(dots, work(INDEX(0), at))

    index = types.int64
    return types.void(index, index, index, work, index), generate


def _dots_by_columns(
    emit: Emitter, address: Value, column_step: Value, length: Value, vector: Value
) -> list[Value]:
    """The same for COLUMN_RUN rows in Fortran order, where no lanes need to be summed."""
    builder, sums = emit.builder, emit.accumulators(COLUMN_RUN // LANES)
    with cgutils.for_range(builder, length) as loop:
        start = builder.add(address, builder.mul(column_step, loop.index))
        column = builder.inttoptr(start, DOUBLE.as_pointer())
        entry = emit.broadcast(builder.load(builder.gep(vector, [loop.index])))
        for part, total in enumerate(sums):
            emit.multiply_add(emit.load(builder.gep(column, [INDEX(part * LANES)])), entry, total)
    return [builder.load(total) for total in sums]


def _downdate(dots_of: Callable[..., list[Value]]) -> Callable[..., None]:
    @intrinsic
    def downdate(
        _: Any, address: Any, step: Any, length: Any, v: Any, h: Any, draw: Any, at: Any, floor: Any
    ) -> Definition:
        """``h[draw, at:] -= (rows @ v[draw])**2``, and what is not above `floor` becomes 0."""

        def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
            emit = Emitter(context, builder)
            v, h = (emit.matrix(signature.args[index], arguments[index]) for index in (3, 4))
            address, step, length, _, _, draw, at, floor = arguments
            for part, dots in enumerate(dots_of(emit, address, step, length, v(draw, INDEX(0)))):
                place = h(draw, emit.plus(at, part * LANES))
                left = builder.fsub(emit.load(place), builder.fmul(dots, dots))
                above = builder.fcmp_ordered(">", left, emit.broadcast(floor))
                emit.store(builder.select(above, left, left.type(None)), place)

        index = types.int64
        return types.void(index, index, index, v, h, index, index, types.float64), generate

    return downdate


downdate_rows = _downdate(lambda *arguments: [_dots(*arguments)])
downdate_columns = _downdate(_dots_by_columns)


@intrinsic
def update_and_multiply(_: Any, Z: Any, i: Any, vectors: Any, x: Any, z: Any, v: Any) -> Definition:
    """For LANES rows from `i` of a symmetric Z: Z += vvᵀ, and their share of z = Zx.

    Only the blocks up to the diagonal are stored. x, z and v name lines of `vectors`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        emit = Emitter(context, builder)
        Z, vectors = (emit.matrix(signature.args[index], arguments[index]) for index in (0, 2))
        _, i, _, x, z, v = arguments
        rows = [emit.plus(i, row) for row in range(LANES)]
        xs, vs = ([emit.broadcast(builder.load(vectors(u, row))) for row in rows] for u in (x, v))
        sums, entries, mirrored = emit.accumulators(LANES), *emit.accumulators(2)

        def block(j: Value) -> None:
            x_j, v_j = emit.load(vectors(x, j)), emit.load(vectors(v, j))
            builder.store(emit.load(vectors(z, j)), mirrored)
            for row, x_i, v_i, total in zip(rows, xs, vs, sums, strict=True):
                builder.store(emit.load(Z(row, j)), entries)
                emit.multiply_add(v_i, v_j, entries)
                emit.store(builder.load(entries), Z(row, j))
                emit.multiply_add(builder.load(entries), x_j, total)
                emit.multiply_add(builder.load(entries), x_i, mirrored)

        with cgutils.for_range_slice(builder, INDEX(0), i, INDEX(LANES)) as (j, _):
            block(j)
            emit.store(builder.load(mirrored), vectors(z, j))
        block(i)
        emit.store(emit.lane_sums([builder.load(total) for total in sums]), vectors(z, i))

    index = types.int64
    return types.void(Z, index, vectors, index, index, index), generate
