"""A thin layer for writing LLVM vector code, which LLVM then lowers for any CPU.

An *intrinsic* is a function that only kernels can call. Numba runs it once, at compile time, with
the types of the arguments. It returns a signature and a `generate` function, which emits the
instructions that are inlined at the call. So a Python loop in `generate` is unrolled, and a loop
that should exist at run time is written with `cgutils.for_range`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils, config

Value: TypeAlias = Any  # an LLVM value, while code is being generated
Definition: TypeAlias = tuple[Any, Callable[..., Any]]  # a signature and its code generator
EntryPointer: TypeAlias = Callable[[Value, Value], Value]  # from a row and a column to a pointer

# Callers leave out the first parameter of an intrinsic, which type checkers cannot know.
intrinsic: Callable[[Callable[..., Definition]], Callable[..., None]] = extending.intrinsic


def _has_avx512() -> bool:
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx512f" in features


LANES = 8 if _has_avx512() else 4  # This many float64 values fill a vector.

# A tile is the part of a product that is summed in registers. It takes half of them: 16 of
# AVX-512's 32, or 8 of AVX2's 16.
TILE_ROWS = LANES
TILE_COLUMNS = 2 * LANES

INDEX = ir.IntType(64)
DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(DOUBLE, LANES)
_FLOAT32_VECTOR = ir.VectorType(ir.FloatType(), 2 * LANES)


def vector_type_of(array_type: Any) -> Any:
    """Return the vector that holds as many of an array's floats as fit a register."""
    return _FLOAT32_VECTOR if array_type.dtype == types.float32 else _VECTOR


class Emitter:
    """Emits vector instructions through an llvmlite builder. No access needs to be aligned."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.builder = builder

    def matrix(self, array_type: Any, array: Value) -> EntryPointer:
        """Return a function that points at any (row, column) of a C-ordered 2-D array."""
        builder = self.builder
        record = self.context.make_array(array_type)(self.context, builder, array)
        width = builder.extract_value(record.shape, 1)

        def pointer_to(row: Value, column: Value) -> Value:
            data = record.data
            offset = builder.add(builder.mul(row, width), column)
            return builder.gep(data, [offset])

        return pointer_to

    def plus(self, index: Value, offset: int) -> Value:
        """Add a constant to an index."""
        return self.builder.add(index, INDEX(offset))

    def call(self, name: str, result_type: Any, *arguments: Value) -> Value:
        """Call one of LLVM's built-in functions."""
        signature = ir.FunctionType(result_type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def _vector_pointer(self, pointer: Value, element: Any) -> Value:
        return self.builder.bitcast(pointer, ir.VectorType(element, LANES).as_pointer())

    def load(self, pointer: Value, vector_type: Any = _VECTOR) -> Value:
        """Load a vector of consecutive values."""
        return self.builder.load(self.builder.bitcast(pointer, vector_type.as_pointer()), align=1)

    def load_first(self, pointer: Value, count: Value, element: Any = DOUBLE) -> Value:
        """Load `count` lanes and zero the rest, touching no memory past them."""
        vector_type = ir.VectorType(element, LANES)
        lane_numbers = ir.VectorType(INDEX, LANES)(list(range(LANES)))
        mask = self.builder.icmp_signed("<", lane_numbers, self.broadcast(count))
        name = f"llvm.masked.load.v{LANES}{element.intrinsic_name}.p0"
        pointer = self._vector_pointer(pointer, element)
        alignment = _INT32(1)
        zeros = vector_type(None)
        return self.call(name, vector_type, pointer, alignment, mask, zeros)

    def store(self, vector: Value, pointer: Value) -> None:
        self.builder.store(vector, self._vector_pointer(pointer, DOUBLE), align=1)

    def _shuffle(self, first: Value, second: Value, lanes: list[int]) -> Value:
        """Pick lanes from two vectors. Those of the second are numbered from LANES on."""
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(lanes))

    def _widened(self, vector: Value) -> list[Value]:
        """Return a vector's values in float64, which takes two vectors for one of float32."""
        if vector.type == _VECTOR:
            return [vector]
        halves = [list(range(first, first + LANES)) for first in (0, LANES)]
        return [self.builder.fpext(self._shuffle(vector, vector, half), _VECTOR) for half in halves]

    def broadcast(self, scalar: Value, n_lanes: int = LANES) -> Value:
        """Return a vector with the scalar in every lane."""
        undefined = ir.VectorType(scalar.type, n_lanes)(ir.Undefined)
        in_first_lane = self.builder.insert_element(undefined, scalar, _INT32(0))
        return self._shuffle(in_first_lane, undefined, [0] * n_lanes)

    def accumulators(self, count: int, vector_type: Any = _VECTOR) -> list[Value]:
        """Return pointers to vectors of zeros, which LLVM will keep in registers."""
        return [cgutils.alloca_once_value(self.builder, vector_type(None)) for _ in range(count)]

    def multiply_add(self, left: Value, right: Value, accumulator: Value) -> None:
        """Add left · right to an accumulator, lane by lane."""
        total = self.builder.load(accumulator)
        name = f"llvm.fmuladd.v{total.type.count}{total.type.element.intrinsic_name}"
        total = self.call(name, total.type, left, right, total)
        self.builder.store(total, accumulator)

    def lane_sums(self, vectors: list[Value]) -> Value:
        """Reduce LANES vectors to one, whose lane i is the sum of the lanes of ``vectors[i]``.

        Each round adds lanes that are `distance` apart, and packs the sums of two vectors into one.
        """
        distance = 1
        while len(vectors) > 1:
            # The sums of a pair's first and second vector alternate, in runs of `distance` lanes.
            low = [LANES + lane - distance if lane & distance else lane for lane in range(LANES)]
            high = [lane + distance for lane in low]
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [
                self.builder.fadd(self._shuffle(a, b, low), self._shuffle(a, b, high))
                for a, b in pairs
            ]
            distance *= 2
        return vectors[0]

    def tile(
        self,
        depth: Value,
        left: Callable[[int, Value], Value],
        right: Callable[[Value, int], Value],
        n_vectors: int = 2,
        vector_type: Any = _VECTOR,
    ) -> dict[tuple[int, int], Value]:
        """Compute Σₖ left(row, k) · right(k, column), for k < depth, in TILE_ROWS rows of vectors.

        `left` and `right` return pointers. The result maps a (row, column) to the vector of LANES
        float64 entries that begins there.
        """
        n_lanes = vector_type.count
        columns = range(0, n_vectors * n_lanes, n_lanes)
        places = [(row, column) for row in range(TILE_ROWS) for column in columns]
        sums = dict(zip(places, self.accumulators(len(places), vector_type), strict=True))
        with cgutils.for_range(self.builder, depth) as loop:
            rights = [self.load(right(loop.index, column), vector_type) for column in columns]
            for row in range(TILE_ROWS):
                left_entry = self.broadcast(self.builder.load(left(row, loop.index)), n_lanes)
                for column, right_vector in zip(columns, rights, strict=True):
                    self.multiply_add(left_entry, right_vector, sums[row, column])
        return {
            (row, column + part * LANES): vector
            for (row, column), total in sums.items()
            for part, vector in enumerate(self._widened(self.builder.load(total)))
        }


@intrinsic
def prefetch(_: Any, address: Any) -> Definition:
    """Ask for the cache line at `address` to be brought into L2. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        pointer = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        for_reading = _INT32(0)
        into_l2 = _INT32(2)
        as_data = _INT32(1)
        emit = Emitter(context, builder)
        emit.call("llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, into_l2, as_data)

    return types.void(types.int64), generate
