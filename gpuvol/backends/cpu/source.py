"""Read rows of any dtype and layout as float64, with one compilation for them all."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from gpuvol.backends.cpu.simd import (
    DOUBLE,
    INDEX,
    LANES,
    Definition,
    Emitter,
    Value,
    intrinsic,
    prefetch,
)
from gpuvol.runtime.arrays import DTYPES, Floats, Positions
from gpuvol.runtime.jit import compiled

FLOAT64 = 0  # its place in DTYPES
CACHE_LINE = 64


class Source(NamedTuple):
    """Where a matrix is. Whoever holds this must also keep the array alive."""

    address: int
    row_step: int  # in bytes, as is the next
    column_step: int
    n_columns: int
    dtype: int  # a place in DTYPES


def source_of(array: NDArray[Any]) -> Source:
    row_step, column_step = array.strides
    dtype = DTYPES.index(array.dtype)
    return Source(array.ctypes.data, row_step, column_step, array.shape[1], dtype)


def _element_type(dtype: np.dtype[Any]) -> Any:
    if dtype.kind == "f":
        return DOUBLE if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(8 * dtype.itemsize)


def _widen(builder: Any, value: Value, dtype: np.dtype[Any], wide: Any) -> Value:
    if dtype.kind == "b":  # any non-zero byte is true
        value = builder.icmp_unsigned("!=", value, value.type(0))
    convert = {"f": builder.fpext, "i": builder.sitofp}.get(dtype.kind, builder.uitofp)
    return convert(value, wide)


@intrinsic
def _convert(
    _: Any, address: Any, step: Any, length: Any, dtype: Any, panel: Any, line: Any
) -> Definition:
    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        emit = Emitter(context, builder)
        address, step, length, code, _, line = arguments
        panel = emit.matrix(signature.args[4], arguments[4])

        def entry(column: Value, element: Any) -> Value:
            place = builder.add(address, builder.mul(column, step))
            return builder.inttoptr(place, element.as_pointer())

        def by_vectors(dtype: np.dtype[Any], element: Any) -> None:
            with cgutils.for_range_slice(builder, INDEX(0), length, INDEX(LANES)) as (column, _):
                left = builder.sub(length, column)
                vector = emit.load_first(entry(column, element), left, element)
                wide = _widen(builder, vector, dtype, ir.VectorType(DOUBLE, LANES))
                emit.store(wide, panel(line, column))

        def by_entries(dtype: np.dtype[Any], element: Any) -> None:
            with cgutils.for_range(builder, length) as loop:
                value = builder.load(entry(loop.index, element), align=1)
                builder.store(_widen(builder, value, dtype, DOUBLE), panel(line, loop.index))

        done = builder.append_basic_block("done")
        switch = builder.switch(code, done)
        for place, dtype in enumerate(DTYPES):
            case = builder.append_basic_block(dtype.name)
            switch.add_case(INDEX(place), case)
            builder.position_at_end(case)
            if dtype.kind == "f":
                with builder.if_then(builder.icmp_signed("==", step, INDEX(dtype.itemsize))):
                    by_vectors(dtype, _element_type(dtype))
                    builder.branch(done)
            by_entries(dtype, _element_type(dtype))
            builder.branch(done)
        builder.position_at_end(done)

    index = types.int64
    return types.void(index, index, index, index, panel, index), generate


@compiled
def load_row(source: Source, row: int, panel: Floats, line: int) -> None:
    """Copy a row into ``panel[line]``, which must be padded to whole vectors."""
    address = source.address + row * source.row_step
    _convert(address, source.column_step, source.n_columns, source.dtype, panel, line)


@compiled
def prefetch_row(source: Source, row: int) -> None:
    if 0 < source.column_step <= 8:  # otherwise the row is scattered, and this would only stall
        first = source.address + row * source.row_step
        address = first - first % CACHE_LINE
        while address < first + source.n_columns * source.column_step:
            prefetch(address)
            address += CACHE_LINE


@compiled
def gather(source: Source, rows: Positions, padded_line: Floats, out: Floats) -> None:
    for index in range(len(rows)):
        prefetch_row(source, rows[min(index + 4, len(rows) - 1)])
        load_row(source, rows[index], padded_line, 0)
        for column in range(source.n_columns):
            out[index, column] = padded_line[0, column]


def row_basis(basis: Floats | None) -> Floats:
    """A basis in the form `load_in_basis` takes, where an empty one stands for none."""
    return np.empty((0, 0)) if basis is None else np.ascontiguousarray(basis)


@compiled
def load_in_basis(source: Source, row: int, basis: Floats, work: Floats) -> None:
    """Put the row, times the basis, into ``work[1]``. Overwrites ``work[0]``."""
    load_row(source, row, work, 0 if len(basis) else 1)
    for i in range(basis.shape[1]):
        work[1, i] = 0.0
    for j in range(basis.shape[0]):
        entry = work[0, j]
        for i in range(basis.shape[1]):
            work[1, i] += entry * basis[j, i]
