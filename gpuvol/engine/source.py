"""Read rows of any dtype and layout as float64, with one compilation for them all."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from gpuvol.engine.simd import (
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


def _emit_load(
    emit: Emitter, source: Value, count: Value, row_at: Callable[[Value], tuple[Value, Value]]
) -> None:
    """Copy `count` rows. ``row_at(k)`` gives the position of row k, and where to put it."""
    builder = emit.builder
    address, row_step, step, length, code = cgutils.unpack_tuple(builder, source)

    def copy(dtype: np.dtype[Any], *, by_vectors: bool) -> None:
        element = _element_type(dtype)
        with cgutils.for_range(builder, count) as loop:
            row, out = row_at(loop.index)
            start = builder.add(address, builder.mul(row, row_step))
            stride = INDEX(LANES if by_vectors else 1)
            with cgutils.for_range_slice(builder, INDEX(0), length, stride) as (column, _):
                place = builder.add(start, builder.mul(column, step))
                entry = builder.inttoptr(place, element.as_pointer())
                if by_vectors:
                    vector = emit.load_first(entry, builder.sub(length, column), element)
                    wide = _widen(builder, vector, dtype, ir.VectorType(DOUBLE, LANES))
                    emit.store(wide, builder.gep(out, [column]))
                else:
                    wide = _widen(builder, builder.load(entry, align=1), dtype, DOUBLE)
                    builder.store(wide, builder.gep(out, [column]))
        builder.branch(done)

    done = builder.append_basic_block("done")
    for place, dtype in enumerate(DTYPES):
        if dtype.kind == "f":  # tested first, because a jump table is slow in a virtual machine
            is_packed = builder.icmp_signed("==", step, INDEX(dtype.itemsize))
            with builder.if_then(
                builder.and_(builder.icmp_signed("==", code, INDEX(place)), is_packed)
            ):
                copy(dtype, by_vectors=True)
    switch = builder.switch(code, done)
    for place, dtype in enumerate(DTYPES):
        case = builder.append_basic_block(dtype.name)
        switch.add_case(INDEX(place), case)
        builder.position_at_end(case)
        copy(dtype, by_vectors=False)
    builder.position_at_end(done)


@intrinsic
def _load_row(_: Any, source: Any, row: Any, panel: Any, line: Any) -> Definition:
    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        emit, (source, row, panel, line) = Emitter(context, builder), arguments
        panel = emit.matrix(signature.args[2], panel)
        _emit_load(emit, source, INDEX(1), lambda _: (row, panel(line, INDEX(0))))

    return types.void(source, types.int64, panel, types.int64), generate


@intrinsic
def load_rows(_: Any, source: Any, rows: Any, first: Any, count: Any, panel: Any) -> Definition:
    """Copy ``rows[first : first + count]`` to the top of a panel, padded as for `load_row`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        emit, (source, rows, first, count, panel) = Emitter(context, builder), arguments
        rows = context.make_array(signature.args[1])(context, builder, rows).data
        panel = emit.matrix(signature.args[4], panel)

        def row_at(k: Value) -> tuple[Value, Value]:
            return builder.load(builder.gep(rows, [builder.add(first, k)])), panel(k, INDEX(0))

        _emit_load(emit, source, count, row_at)

    return types.void(source, rows, types.int64, types.int64, panel), generate


@compiled
def load_row(source: Source, row: int, panel: Floats, line: int) -> None:
    """Copy a row into ``panel[line]``, which must be padded to whole vectors."""
    _load_row(source, row, panel, line)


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


class OverArray:
    """Kernels whose factors are packed once, and can then serve any array of the same width."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._array, self._source = array, source_of(array)

    def over(self, array: NDArray[Any]) -> Self:
        OverArray.__init__(other := copy.copy(self), array)
        return other
