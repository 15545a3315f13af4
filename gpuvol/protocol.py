"""All that an algorithm may ask of the n rows. Everything else is small work on the host.

A `Block` is rows in one memory, a CPU's or a GPU's. A `Pool` is one block or many. Arguments
and results are float64 or int64 NumPy arrays, except those that are `Held`. Positions count from
the block's start.

Where a method takes a `basis`, rows are multiplied by it first; None leaves them as they are.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from numpy.typing import NDArray

from gpuvol.host.algebra import Windows
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.moments import Moments, Projection, Scaling
from gpuvol.runtime.progress import Report

Summary = TypeVar("Summary")
Held: TypeAlias = Any  # a matrix that only its `Algebra` may look into


class Envelope(NamedTuple):
    """Upper bounds on the summed leverage of each run of a few rows."""

    height: int  # of each run but the last
    running: Floats  # the running sum of the bounds


class Algebra(Protocol):
    """Float64 matrices of about d × d, in the memory of a block.

    Of a `symmetric` one, only what `plus_gram` fills is read: at least the upper triangle.
    """

    n_redone: int  # windows whose factorization failed there, and was left to the host

    def put(self, matrix: Floats) -> Held:
        """The result may share the argument's memory."""

    def get(self, matrix: Held) -> Floats: ...

    def take(self, matrix: Held, rows: Positions, columns: Positions | None = None) -> Held: ...

    def diagonal(self, matrix: Held) -> Floats: ...

    def squared_norms(self, rows: Held) -> Floats: ...

    def product(self, left: Held, right: Held) -> Held: ...

    def dots(self, left: Held, right: Held) -> Held:
        """left · rightᵀ"""

    def subtract_product(self, target: Held, left: Held, right: Held) -> Held:
        """target −= leftᵀ · right. If those are one matrix, `target` must be symmetric."""

    def plus_gram(self, symmetric: Held, rows: Held, *, in_place: bool = False) -> Held:
        """symmetric + rowsᵀ · rows"""

    def times_symmetric(self, rows: Held, symmetric: Held) -> Held: ...

    def accumulate(self, stack: Held, bases: Held, base_of: Positions) -> Held:
        """In place and in turn, add ``bases[base_of[k]]`` to matrix k, or for -1 the one before."""

    def forms(self, stack: Held, rows: Held, windows: Windows) -> Floats:
        """For each ticking row x, a line with xᵀz and zᵀ · high · z, where z = low⁻¹x.

        The first is enormous if x is outside the range of the low matrix.
        """

    def spare_bytes(self) -> int:
        """Of this memory."""

    def stack_height(self, order: int) -> int:
        """How many more matrices are best held at once."""


class Weights(Protocol):
    """A weight for each row of a block, laid end to end."""

    total: float

    def at(self, points: Floats) -> tuple[Positions, Floats]:
        """The rows in which these sorted points fall, and their weights."""


class Batches(Protocol):
    """A block's rows, grouped by first tick: batch b has edges[b] ≤ level < edges[b + 1]."""

    def rows(self, batch: int) -> Positions: ...

    def grams(self, batches: Sequence[int], basis: Floats | None) -> Held:
        """One Gram matrix for each batch, stacked."""

    def suspects(self, stages: Sequence[range], basis: Floats | None, factors: Floats) -> Positions:
        """The rows x whose first odds are at most ‖x · basis · their stage's factor‖²."""

    def sweep(
        self, stages: Sequence[range], basis: Floats | None, regularizer: Floats, report: Report
    ) -> tuple[Held, Floats, Positions]:
        """The running sums of the regularizer and the batches' Gram matrices, and the suspects.

        A stage's factor is the inverse root of the sum before it. The first is returned too.
        `report` gets the share of the rows that each step has tried.
        """


class Removals(Protocol):
    """RegVol's state for several draws at once: each has its own rows alive, h and Z."""

    def grams(self) -> Floats:
        """Each draw's Gram matrix of the rows alive."""

    def restart(self, inverse_roots: Floats) -> None:
        """Set each draw's Z to T Tᵀ for its T, and compute h afresh."""

    def remove(self, steps: range) -> None:
        """Remove one row from every draw for each step. May return before that is done."""

    def survivors(self) -> Positions:
        """The rows alive, sorted, one draw to a line."""


class Block(Protocol):
    start: int  # the position of the first row in the pool
    shape: tuple[int, int]
    algebra: Algebra

    def take(self, rows: Positions) -> Floats: ...

    def fetch(self, rows: Positions, basis: Floats | None) -> Held:
        """The same, but they stay in the block's memory."""

    def on_host(self) -> NDArray[Any]:
        """The same rows as a host array, for the paper's loop of one trial at a time."""

    def column_peaks(self) -> Floats:
        """The largest magnitude in each column; NaN where there is one."""

    def moments(self) -> Moments: ...

    def remade(self, rows: Positions, start: int, scaling: Scaling | None) -> "Block":
        """A copy of some rows, in the same memory."""

    def view(self, rows: Positions | None, scaling: Scaling | None) -> "Block":
        """The same with no copy, for a block that is a whole pool. None stands for every row."""

    def projected(self, projection: Projection) -> "Block":
        """In the same memory."""

    def times(self, matrix: Floats) -> Floats:
        """The rows times a matrix of few columns."""

    def gram(self, basis: Floats | None) -> Floats: ...

    def gram_and_envelope(self) -> tuple[Floats, Envelope] | None:
        """Both from one pass, or None where that gains nothing."""

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        """‖x · factor‖² for these rows x, or for all."""

    def weights(self, factor: Floats, *, exact: bool) -> Weights:
        """Those leverages, or unless `exact`, upper bounds on them if these come cheaper."""

    def batches(self, clocks: Clocks, edges: Floats) -> Batches: ...

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> Removals:
        """Begin one draw for each random key, all from the same rows."""


class Pool(Protocol):
    resident: bool  # one block, whose rows can be read in any order at no extra cost
    remote: bool  # the rows are on other machines and must stay there
    on_gpu: bool
    sparse: bool  # held so, and too large to make dense
    n_columns: int
    precision: Floats  # the relative rounding in each column as it was given; see `precision_of`

    @property
    def n_rows(self) -> int:
        """Costs a pass if it is not known yet. Any other pass finds it too."""

    @property
    def knows_n_rows(self) -> bool: ...

    def take(self, rows: Positions) -> Floats: ...

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        """One pass: apply `work` to each block and merge neighbours, earlier rows on the left."""

    def as_block(self) -> Block:
        """All rows as one block, for the methods that read them over and over."""
