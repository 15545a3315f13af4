"""A thin layer for writing LLVM vector code, which LLVM then lowers for any CPU."""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils, config

Value: TypeAlias = Any  # an LLVM value, while code is being generated
Definition: TypeAlias = tuple[Any, Callable[..., Any]]  # a signature and its code generator

# Callers leave out the first parameter of an intrinsic, which type checkers cannot know.
intrinsic: Callable[[Callable[..., Definition]], Callable[..., None]] = extending.intrinsic


def _has_avx512() -> bool:
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx512f" in features


LANES = 8 if _has_avx512() else 4
TILE_ROWS = LANES  # 16 accumulators of AVX-512's 32 registers, 8 of AVX2's 16
TILE_COLUMNS = 2 * LANES

INDEX = ir.IntType(64)
DOUBLE = ir.DoubleType()
_LANE = ir.IntType(32)
_VECTOR = ir.VectorType(DOUBLE, LANES)


class Emitter:
    """Vector instructions by name, over an llvmlite builder."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def matrix(self, array_type: Any, array: Value) -> Callable[[Value, Value], Value]:
        """Return ``at(row, column)``, which points into a C-ordered 2-D array."""
        record = self.context.make_array(array_type)(self.context, self.builder, array)
        width = self.builder.extract_value(record.shape, 1)
        return lambda row, column: self.builder.gep(
            record.data, [self.builder.add(self.builder.mul(row, width), column)]
        )

    def plus(self, index: Value, offset: int) -> Value:
        return self.builder.add(index, INDEX(offset))

    def call(self, name: str, result: Any, *arguments: Value) -> Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def _vector_pointer(self, pointer: Value, element: Any) -> Value:
        return self.builder.bitcast(pointer, ir.VectorType(element, LANES).as_pointer())

    def load(self, pointer: Value, element: Any = DOUBLE) -> Value:
        return self.builder.load(self._vector_pointer(pointer, element), align=1)

    def load_first(self, pointer: Value, count: Value, element: Any = DOUBLE) -> Value:
        """Load `count` lanes and zero the rest, touching no memory past them."""
        vector = ir.VectorType(element, LANES)
        lanes = ir.VectorType(INDEX, LANES)(list(range(LANES)))
        mask = self.builder.icmp_signed("<", lanes, self.broadcast(count))
        name = f"llvm.masked.load.v{LANES}{element.intrinsic_name}.p0"
        pointer = self._vector_pointer(pointer, element)
        return self.call(name, vector, pointer, _LANE(1), mask, vector(None))

    def store(self, vector: Value, pointer: Value) -> None:
        self.builder.store(vector, self._vector_pointer(pointer, DOUBLE), align=1)

    def _shuffle(self, first: Value, second: Value, lanes: list[int]) -> Value:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_LANE, LANES)(lanes))

    def broadcast(self, scalar: Value) -> Value:
        blank = ir.VectorType(scalar.type, LANES)(ir.Undefined)
        first = self.builder.insert_element(blank, scalar, _LANE(0))
        return self._shuffle(first, blank, [0] * LANES)

    def accumulators(self, count: int) -> list[Value]:
        return [cgutils.alloca_once_value(self.builder, _VECTOR(None)) for _ in range(count)]

    def multiply_add(self, left: Value, right: Value, accumulator: Value) -> None:
        total = self.builder.load(accumulator)
        total = self.call(f"llvm.fmuladd.v{LANES}f64", _VECTOR, left, right, total)
        self.builder.store(total, accumulator)

    def lane_sums(self, vectors: list[Value]) -> Value:
        """One vector whose lane i is the sum of ``vectors[i]``, by a transposing tree."""
        span = 1
        while len(vectors) > 1:
            low = [lane + (LANES - span) * bool(lane & span) for lane in range(LANES)]
            high = [lane + span for lane in low]
            vectors = [
                self.builder.fadd(self._shuffle(a, b, low), self._shuffle(a, b, high))
                for a, b in zip(vectors[::2], vectors[1::2], strict=True)
            ]
            span *= 2
        return vectors[0]

    def tile(
        self,
        depth: Value,
        left: Callable[[int, Value], Value],
        right: Callable[[Value, int], Value],
        width: int = TILE_COLUMNS,
    ) -> dict[tuple[int, int], Value]:
        """Σₖ left(row, k) · right(k, column) over a tile, as vectors by their first entry."""
        columns = range(0, width, LANES)
        places = [(row, column) for row in range(TILE_ROWS) for column in columns]
        sums = dict(zip(places, self.accumulators(len(places)), strict=True))
        with cgutils.for_range(self.builder, depth) as loop:
            strips = {column: self.load(right(loop.index, column)) for column in columns}
            for row in range(TILE_ROWS):
                entry = self.broadcast(self.builder.load(left(row, loop.index)))
                for column in columns:
                    self.multiply_add(entry, strips[column], sums[row, column])
        return {place: self.builder.load(total) for place, total in sums.items()}


@intrinsic
def prefetch(_: Any, address: Any) -> Definition:
    """Ask for the cache line at `address` to be brought into L2."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list[Value]) -> None:
        pointer = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        read, into_l2, data = _LANE(0), _LANE(2), _LANE(1)
        emit = Emitter(context, builder)
        emit.call("llvm.prefetch.p0", ir.VoidType(), pointer, read, into_l2, data)

    return types.void(types.int64), generate
