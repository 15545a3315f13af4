"""The innermost loops of the CPU kernels, as Numba intrinsics (see `simd`).

BLAS cannot gather rows, and spends much of a tall, narrow product on packing. These loops keep a
tile of the result in registers instead. Each is inlined into the kernel that calls it, and so runs
on that kernel's thread. None checks bounds: callers pad their arrays to whole tiles.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils

from gpuvol.cpu_kernels.simd import (
    DOUBLE,
    INDEX,
    LANES,
    Definition,
    Emitter,
    Value,
    intrinsic,
    vector_type_of,
)

COLUMN_RUN = 32  # `downdate_columns` takes this many rows at once, which is a few vectors.

_TRACE_CHAINS = 4  # This many independent sums hide the latency of a multiply-add.


def _gram_tile_of_width(n_vectors: int) -> Callable[..., None]:
    @intrinsic
    def gram_tile(
        _: Any, panel: Any, depth: Any, i: Any, j: Any, gram: Any, metric: Any, traces: Any
    ) -> Definition:
        """Add the tile at (i, j) of C = panel[:depth]ᵀ · panel[:depth] to `gram`.

        C is summed in the panel's precision, and a tile of float32 is twice as wide.
        The tile's share of Σ metric ∘ C is added to ``traces[0]``, spread over its LANES entries.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
            panel, depth, i, j, gram, metric, traces = arguments
            emit = Emitter(context, builder)
            panel_at = emit.matrix(signature.args[0], panel)
            gram_at = emit.matrix(signature.args[4], gram)
            metric_at = emit.matrix(signature.args[5], metric)
            traces_at = emit.matrix(signature.args[6], traces)

            tile = emit.tile(
                depth,
                left=lambda row, k: panel_at(k, emit.plus(i, row)),
                right=lambda k, column: panel_at(k, emit.plus(j, column)),
                n_vectors=n_vectors,
                vector_type=vector_type_of(signature.args[0]),
            )
            chains = emit.accumulators(_TRACE_CHAINS)
            for number, ((row, column), vector) in enumerate(tile.items()):
                place = (emit.plus(i, row), emit.plus(j, column))
                total = builder.fadd(emit.load(gram_at(*place)), vector)
                emit.store(total, gram_at(*place))
                weights = emit.load(metric_at(*place))
                emit.multiply_add(weights, vector, chains[number % _TRACE_CHAINS])

            trace = emit.load(traces_at(INDEX(0), INDEX(0)))
            for chain in chains:
                trace = builder.fadd(trace, builder.load(chain))
            emit.store(trace, traces_at(INDEX(0), INDEX(0)))

        index = types.int64
        return types.void(panel, index, index, index, gram, metric, traces), generate

    return gram_tile


gram_tile = _gram_tile_of_width(2)
half_gram_tile = _gram_tile_of_width(1)


@intrinsic
def product_tile(
    _: Any, panel: Any, depth: Any, i: Any, j: Any, strips: Any, first: Any, out: Any
) -> Definition:
    """Write ``panel[i:, :depth] @ strips[first : first + depth]`` to the tile at out[i, j]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        panel, depth, i, j, strips, first, out = arguments
        emit = Emitter(context, builder)
        panel_at = emit.matrix(signature.args[0], panel)
        strips_at = emit.matrix(signature.args[4], strips)
        out_at = emit.matrix(signature.args[6], out)

        tile = emit.tile(
            depth,
            left=lambda row, k: panel_at(emit.plus(i, row), k),
            right=lambda k, column: strips_at(builder.add(first, k), INDEX(column)),
        )
        for (row, column), vector in tile.items():
            emit.store(vector, out_at(emit.plus(i, row), emit.plus(j, column)))

    index = types.int64
    return types.void(panel, index, index, index, strips, index, out), generate


def _dots_by_rows(
    emit: Emitter, address: Value, row_step: Value, length: Value, vector: Value
) -> list[Value]:
    """Emit the dot products of LANES contiguous float64 rows with a padded vector.

    The result is a list of one vector, with a lane for each row.
    """
    builder = emit.builder
    sums = emit.accumulators(LANES)
    addresses = [builder.add(address, builder.mul(row_step, INDEX(row))) for row in range(LANES)]
    rows = [builder.inttoptr(start, DOUBLE.as_pointer()) for start in addresses]

    def add_products(column: Value, load: Callable[[Value], Value]) -> None:
        entries = emit.load(builder.gep(vector, [column]))
        for row, total in zip(rows, sums, strict=True):
            emit.multiply_add(load(builder.gep(row, [column])), entries, total)

    # The rows are not padded, so what follows their last whole vector needs a masked load.
    tail_start = builder.and_(length, INDEX(-LANES))

    def load_tail(pointer: Value) -> Value:
        return emit.load_first(pointer, builder.sub(length, tail_start))

    with cgutils.for_range_slice(builder, INDEX(0), tail_start, INDEX(LANES)) as (column, _):
        add_products(column, emit.load)
    with builder.if_then(builder.icmp_signed("<", tail_start, length)):
        add_products(tail_start, load_tail)
    return [emit.lane_sums([builder.load(total) for total in sums])]


def _dots_by_columns(
    emit: Emitter, address: Value, column_step: Value, length: Value, vector: Value
) -> list[Value]:
    """Emit the dot products of COLUMN_RUN float64 rows, in Fortran order, with a vector.

    The result is a list of vectors, with a lane for each row. No lanes need to be summed.
    """
    builder = emit.builder
    sums = emit.accumulators(COLUMN_RUN // LANES)
    with cgutils.for_range(builder, length) as loop:
        column_address = builder.add(address, builder.mul(column_step, loop.index))
        column = builder.inttoptr(column_address, DOUBLE.as_pointer())
        entry = emit.broadcast(builder.load(builder.gep(vector, [loop.index])))
        for part, total in enumerate(sums):
            values = emit.load(builder.gep(column, [INDEX(part * LANES)]))
            emit.multiply_add(values, entry, total)
    return [builder.load(total) for total in sums]


@intrinsic
def row_dots(_: Any, address: Any, row_step: Any, length: Any, work: Any, at: Any) -> Definition:
    """Dot the LANES rows at `address` with ``work[1]``, and write that to ``work[0, at:]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        address, row_step, length, work, at = arguments
        emit = Emitter(context, builder)
        work_at = emit.matrix(signature.args[3], work)
        (dots,) = _dots_by_rows(emit, address, row_step, length, work_at(INDEX(1), INDEX(0)))
        emit.store(dots, work_at(INDEX(0), at))

    index = types.int64
    return types.void(index, index, index, work, index), generate


def _downdate_with(emit_dots: Callable[..., list[Value]]) -> Callable[..., None]:
    @intrinsic
    def downdate(
        _: Any, address: Any, step: Any, length: Any, v: Any, h: Any, draw: Any, at: Any, floor: Any
    ) -> Definition:
        """Subtract (x · v[draw])² from ``h[draw, at:]``, for a few rows x at `address`.

        An h that is then not above `floor` becomes 0.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
            address, step, length, v, h, draw, at, floor = arguments
            emit = Emitter(context, builder)
            v_at = emit.matrix(signature.args[3], v)
            h_at = emit.matrix(signature.args[4], h)

            dot_vectors = emit_dots(emit, address, step, length, v_at(draw, INDEX(0)))
            for part, dots in enumerate(dot_vectors):
                pointer = h_at(draw, emit.plus(at, part * LANES))
                lowered = builder.fsub(emit.load(pointer), builder.fmul(dots, dots))
                is_above_floor = builder.fcmp_ordered(">", lowered, emit.broadcast(floor))
                zeros = lowered.type(None)
                emit.store(builder.select(is_above_floor, lowered, zeros), pointer)

        index = types.int64
        return types.void(index, index, index, v, h, index, index, types.float64), generate

    return downdate


downdate_rows = _downdate_with(_dots_by_rows)  # It takes LANES rows, `step` bytes apart.
downdate_columns = _downdate_with(_dots_by_columns)  # Here `step` is from column to column.


@intrinsic
def update_and_multiply(_: Any, Z: Any, i: Any, vectors: Any, x: Any, z: Any, v: Any) -> Definition:
    """Add vvᵀ to LANES rows of a symmetric Z, from row i on, and add their share of z = Zx.

    x, z and v are row indices into `vectors`, and z uses the updated Z. Only the blocks of Z on and
    below the diagonal are stored, so each also acts as its mirror image. Call this for
    i = 0, LANES, … in turn to complete z.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        Z, i, vectors, x, z, v = arguments
        emit = Emitter(context, builder)
        Z_at = emit.matrix(signature.args[0], Z)
        vectors_at = emit.matrix(signature.args[2], vectors)

        rows = [emit.plus(i, row) for row in range(LANES)]
        x_entries = [emit.broadcast(builder.load(vectors_at(x, row))) for row in rows]
        v_entries = [emit.broadcast(builder.load(vectors_at(v, row))) for row in rows]
        row_sums = emit.accumulators(LANES)
        Z_entries, mirrored_sum = emit.accumulators(2)

        def update_block(j: Value) -> None:
            x_j = emit.load(vectors_at(x, j))
            v_j = emit.load(vectors_at(v, j))
            builder.store(emit.load(vectors_at(z, j)), mirrored_sum)
            for row, x_i, v_i, row_sum in zip(rows, x_entries, v_entries, row_sums, strict=True):
                builder.store(emit.load(Z_at(row, j)), Z_entries)
                emit.multiply_add(v_i, v_j, Z_entries)
                emit.store(builder.load(Z_entries), Z_at(row, j))
                emit.multiply_add(builder.load(Z_entries), x_j, row_sum)
                emit.multiply_add(builder.load(Z_entries), x_i, mirrored_sum)

        with cgutils.for_range_slice(builder, INDEX(0), i, INDEX(LANES)) as (j, _):
            update_block(j)
            emit.store(builder.load(mirrored_sum), vectors_at(z, j))
        update_block(i)  # The diagonal block is stored whole, so its mirrored sum is dropped.
        z_entries = emit.lane_sums([builder.load(row_sum) for row_sum in row_sums])
        emit.store(z_entries, vectors_at(z, i))

    index = types.int64
    return types.void(Z, index, vectors, index, index, index), generate
