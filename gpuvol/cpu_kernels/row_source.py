"""Read rows of any dtype and layout as float64, with one compilation for them all.

Numba would compile a kernel again for each type of array. So kernels take a `Source`, which is an
address with strides and a dtype code, and the loader branches on that code at run time.

Rows are loaded into a *panel*: a small C-ordered float64 buffer, a row to each *line*. The loader
writes whole vectors, so a line must be padded to a multiple of LANES.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from gpuvol.cpu_kernels.simd import (
    DOUBLE,
    INDEX,
    LANES,
    Definition,
    Emitter,
    Value,
    intrinsic,
    prefetch,
)
from gpuvol.linalg.float32_bounds import Bound
from gpuvol.runtime.arrays import DTYPES, Floats, Positions
from gpuvol.runtime.jit import compiled

FLOAT64 = DTYPES.index(np.dtype(np.float64))
CACHE_LINE = 64  # bytes

_GATHER_LOOKAHEAD = 4  # `gather` prefetches this many rows ahead, to hide the latency of memory.


class Source(NamedTuple):
    """Where a matrix is in memory. Whoever holds this must also keep the array alive."""

    address: int
    row_step: int  # in bytes
    column_step: int  # in bytes
    n_columns: int
    dtype: int  # an index into DTYPES


def source_of(array: NDArray[Any]) -> Source:
    row_step, column_step = array.strides
    return Source(
        address=array.ctypes.data,
        row_step=row_step,
        column_step=column_step,
        n_columns=array.shape[1],
        dtype=DTYPES.index(array.dtype),
    )


def _element_type(dtype: np.dtype[Any]) -> Any:
    """Return the LLVM type in which a dtype is stored."""
    if dtype.kind == "f":
        return DOUBLE if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(8 * dtype.itemsize)


def _to_float64(builder: Any, value: Value, dtype: np.dtype[Any], result_type: Any) -> Value:
    """Emit the conversion of a scalar or a vector of this dtype."""
    if dtype.kind == "f":
        return builder.fpext(value, result_type)
    if dtype.kind == "i":
        return builder.sitofp(value, result_type)
    if dtype.kind == "b":  # Any non-zero byte is true.
        value = builder.icmp_unsigned("!=", value, value.type(0))
    return builder.uitofp(value, result_type)


def _emit_load(
    emit: Emitter, source: Value, count: Value, row_at: Callable[[Value], tuple[Value, Value]]
) -> None:
    """Emit a loop that copies `count` rows for each dtype, and the branches that choose one.

    ``row_at(k)`` gives the position of row k, and a pointer to where it goes.
    """
    builder = emit.builder
    address, row_step, column_step, n_columns, dtype_code = cgutils.unpack_tuple(builder, source)
    done = builder.append_basic_block("done")

    def emit_copy(dtype: np.dtype[Any], *, by_vectors: bool) -> None:
        element = _element_type(dtype)
        stride = INDEX(LANES if by_vectors else 1)
        with cgutils.for_range(builder, count) as loop:
            row, out = row_at(loop.index)
            row_address = builder.add(address, builder.mul(row, row_step))
            with cgutils.for_range_slice(builder, INDEX(0), n_columns, stride) as (column, _):
                entry_address = builder.add(row_address, builder.mul(column, column_step))
                entry = builder.inttoptr(entry_address, element.as_pointer())
                if by_vectors:
                    stored = emit.load_first(entry, builder.sub(n_columns, column), element)
                    converted = _to_float64(builder, stored, dtype, ir.VectorType(DOUBLE, LANES))
                    emit.store(converted, builder.gep(out, [column]))
                else:
                    stored = builder.load(entry, align=1)
                    converted = _to_float64(builder, stored, dtype, DOUBLE)
                    builder.store(converted, builder.gep(out, [column]))
        builder.branch(done)

    # Contiguous rows of floats are tested first, because a jump table is slow in a virtual machine.
    for code, dtype in enumerate(DTYPES):
        if dtype.kind == "f":
            is_contiguous = builder.icmp_signed("==", column_step, INDEX(dtype.itemsize))
            has_dtype = builder.icmp_signed("==", dtype_code, INDEX(code))
            with builder.if_then(builder.and_(has_dtype, is_contiguous)):
                emit_copy(dtype, by_vectors=True)

    switch = builder.switch(dtype_code, done)
    for code, dtype in enumerate(DTYPES):
        case = builder.append_basic_block(dtype.name)
        switch.add_case(INDEX(code), case)
        builder.position_at_end(case)
        emit_copy(dtype, by_vectors=False)
    builder.position_at_end(done)


@intrinsic
def _load_row(_: Any, source: Any, row: Any, panel: Any, line: Any) -> Definition:
    """Copy one row into ``panel[line]``. Kernels call this through `load_row`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        source, row, panel, line = arguments
        emit = Emitter(context, builder)
        panel_at = emit.matrix(signature.args[2], panel)

        def row_at(_: Value) -> tuple[Value, Value]:
            return row, panel_at(line, INDEX(0))

        _emit_load(emit, source, INDEX(1), row_at)

    return types.void(source, types.int64, panel, types.int64), generate


@intrinsic
def load_rows(_: Any, source: Any, rows: Any, first: Any, count: Any, panel: Any) -> Definition:
    """Copy the rows at the positions ``rows[first : first + count]`` to the top of a panel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        source, rows, first, count, panel = arguments
        emit = Emitter(context, builder)
        positions = context.make_array(signature.args[1])(context, builder, rows).data
        panel_at = emit.matrix(signature.args[4], panel)

        def row_at(k: Value) -> tuple[Value, Value]:
            row = builder.load(builder.gep(positions, [builder.add(first, k)]))
            return row, panel_at(k, INDEX(0))

        _emit_load(emit, source, count, row_at)

    return types.void(source, rows, types.int64, types.int64, panel), generate


@compiled
def load_row(source: Source, row: int, panel: Floats, line: int) -> None:
    """Copy a row into ``panel[line]``. Other kernels call this, each with its thread's panel."""
    _load_row(source, row, panel, line)


@compiled
def prefetch_row(source: Source, row: int) -> None:
    """Ask for each cache line of a row. Other kernels call this some time before they load it."""
    if 0 < source.column_step <= 8:  # Otherwise the row is scattered, and this would only stall.
        start = source.address + row * source.row_step
        address = start - start % CACHE_LINE
        while address < start + source.n_columns * source.column_step:
            prefetch(address)
            address += CACHE_LINE


@compiled
def gather(source: Source, rows: Positions, padded_line: Floats, out: Floats) -> None:
    """Copy k rows to the (k, d) array `out`, by way of a panel of one line.

    Each thread calls this with its own rows, panel and part of the output.
    """
    for index in range(len(rows)):
        ahead = min(index + _GATHER_LOOKAHEAD, len(rows) - 1)
        prefetch_row(source, rows[ahead])
        load_row(source, rows[index], padded_line, 0)
        for column in range(source.n_columns):
            out[index, column] = padded_line[0, column]


def row_basis(basis: Floats | None) -> Floats:
    """Return a basis in the form that `load_in_basis` takes, where an empty one stands for none."""
    return np.empty((0, 0)) if basis is None else np.ascontiguousarray(basis)


@compiled
def load_in_basis(source: Source, row: int, basis: Floats, work: Floats) -> None:
    """Put a row, times the basis, into ``work[1]``. This may overwrite ``work[0]``.

    Other kernels call this, each with its thread's panel as `work`.
    """
    line = 0 if len(basis) else 1  # With no basis the row goes straight there, and no loop runs.
    load_row(source, row, work, line)
    for i in range(basis.shape[1]):
        work[1, i] = 0.0
    for j in range(basis.shape[0]):
        entry = work[0, j]
        for i in range(basis.shape[1]):
            work[1, i] += entry * basis[j, i]


class Job(NamedTuple):
    """What a pass over the rows is to compute, which its kernels prepare for."""

    basis: Floats | None = None
    factor: Floats | None = None  # It is for the rows times the basis.
    bound: Bound | None = None  # If there is one, bounds may come from float32.
    in_float32: bool = False  # The Gram matrix may be summed from float32 products.
    is_for_bounds: bool = False  # Neither a Gram matrix nor exact leverages will be asked for.


class ArrayKernels:
    """A base for kernels whose factors are packed once, and can serve any array of that width."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._read_from(array)

    def _read_from(self, array: NDArray[Any]) -> None:
        self._array = array  # This keeps alive the memory that the source points to.
        self._source = source_of(array)

    def over(self, array: NDArray[Any]) -> Self:
        """Return kernels that share these packed factors, but read another array."""
        kernels = copy.copy(self)
        kernels._read_from(array)
        return kernels
