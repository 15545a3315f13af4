"""The interface between the samplers and the backends: all that an algorithm may ask of X.

The samplers never touch the n × d matrix X themselves. They call the methods below, which
`gpuvol.backends` implements for a CPU, a GPU, streamed input and Dask. Start with these three:

- A `Pool` is all the rows. It consists of one block or many, and `fold` makes a pass over them.
- A `Block` is rows that lie in one memory, a CPU's or a GPU's.
- An `Algebra` multiplies and solves with matrices of about d × d, in the memory of a block.

A block also makes the working state of each sampler: `Weights` for forward sampling, `Batches`
for FastRegVol and `Removals` for RegVol.

Conventions:

- Arguments and results are float64 or int64 NumPy arrays, unless their types say otherwise.
- The positions that a block takes and returns count from its own first row.
- A `basis` is a (d, r) matrix by which the rows are multiplied first. None leaves them as they
  are, and then r = d. An `order` is such an r.
- A `factor` is a matrix F for which ‖x F‖² is the leverage xᵀG⁻¹x of the row x, where G is the
  Gram matrix of some rows plus any regularizer. So F Fᵀ = G⁻¹, and F is an *inverse root* of G.
- `in_float32` allows Gram matrices with no basis to be summed in float32 over runs of up to 512
  rows, and in float64 beyond. `sampling/float32.py` decides when it may be set.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from numpy.typing import NDArray

from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.linalg.float32_bounds import Bound
from gpuvol.linalg.host_algebra import Windows
from gpuvol.linalg.moments import Moments, Projection, Scaling
from gpuvol.linalg.row_math import RowMath
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.progress import ProgressCallback

Summary = TypeVar("Summary")  # What a pass computes from a block, such as its Gram matrix.

# An array in a block's memory. Only that block's `Algebra` may look into it.
BackendMatrix: TypeAlias = Any


class Pool(Protocol):
    """All n rows of X, as one block or many."""

    resident: bool  # The pool is one block, whose rows can be read in any order at no extra cost.
    remote: bool  # The rows are on other machines, and must stay there.
    on_gpu: bool
    sparse: bool  # The rows are stored as a sparse matrix, which is too large to make dense.
    n_columns: int
    precision: Floats  # (d,), the relative rounding in each column as given, or 0 for float64's

    @property
    def n_rows(self) -> int:
        """The number of rows. This costs a pass if it is not known yet."""

    @property
    def knows_n_rows(self) -> bool:
        """Whether `n_rows` is free, as it always is after the first pass."""

    def take(self, rows: Positions) -> Floats:
        """Copy k rows to the host, as (k, d). They may come in any order, and may repeat."""

    def fold(
        self, work: Callable[["Block"], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        """Make one pass: apply `work` to each block, and `merge` the results of neighbours.

        The first argument of `merge` comes from the earlier rows.
        """

    def as_block(self) -> "Block":
        """Return all rows as one block, for the methods that read them over and over."""


class Block(Protocol):
    """Consecutive rows of a pool that lie in one memory. Here n is the block's own height."""

    start: int  # The position of the block's first row in the pool.
    shape: tuple[int, int]
    algebra: "Algebra"
    gains_by_float32: bool  # `in_float32` makes a Gram matrix quicker.

    # These methods read rows.

    def take(self, rows: Positions) -> Floats:
        """Copy k rows to the host, as (k, d)."""

    def fetch(self, rows: Positions, basis: Floats | None) -> BackendMatrix:
        """Copy k rows, times the basis, to a (k, r) matrix that stays in the block's memory."""

    def on_host(self) -> NDArray[Any]:
        """Return all rows as a host array, for the paper's loop of one trial at a time."""

    # These methods make other blocks, in the same memory.

    def copy_rows(self, rows: Positions, start: int, scaling: Scaling | None) -> "Block":
        """Copy some rows, standardized if there is a scaling, to a block that begins at `start`."""

    def view(self, rows: Positions | None, scaling: Scaling | None) -> "Block":
        """Return what `copy_rows` would, with no copy. None stands for every row.

        This is only for a block that is a whole pool.
        """

    def projected(self, projection: Projection) -> "Block":
        """Return a block with the projection of each row."""

    # These methods compute from all rows.

    def column_peaks(self, columns: Positions) -> Floats:
        """Return the largest magnitude in each of these columns, or NaN for one that has a NaN."""

    def moments(self) -> Moments:
        """Return each column's count, mean, spread and range, leaving out NaN."""

    def times(self, matrix: Floats) -> Floats:
        """Multiply the rows by a (d,) vector, or by a (d, k) matrix of few columns."""

    def map_rows(self, function: "RowFunction", scaling: Scaling | None) -> Floats:
        """Apply a function to the rows, standardized if there is a scaling, in their own memory."""

    def gram(self, basis: Floats | None, *, in_float32: bool = False) -> Floats:
        """Return the (r, r) Gram matrix of the rows times the basis."""

    def cross_gram(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return XᵀY and YᵀY, where Y is the rows times a (d, k) matrix of few columns."""

    def gram_and_envelope(self, *, in_float32: bool) -> "tuple[Floats, Envelope] | None":
        """Compute XᵀX and an envelope in one pass, or return None where that gains nothing."""

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        """Return ‖x · factor‖² for each of these rows x, or for all."""

    # These methods make a sampler's working state.

    def weights(self, factor: Floats, bound: Bound | None) -> "Weights":
        """Weigh each row by its leverage. Given a `bound`, a cheaper upper bound may stand in."""

    def batches(self, clocks: Clocks, edges: Floats, *, in_float32: bool = False) -> "Batches":
        """Group the rows by the level of their first tick, between these rising edges."""

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> "Removals":
        """Begin one RegVol draw for each random key. All start from the (n,) mask `alive`."""


class RowFunction(Protocol):
    """A function of each row alone. It is a named tuple, so `RowMath.put` can ready its arrays."""

    @property
    def width(self) -> int:
        """The number of columns of its widest temporary matrix."""

    def __call__(self, rows: BackendMatrix, math: RowMath) -> BackendMatrix:
        """Return k results, (m, k), for m float64 rows, which it must not change."""


class Algebra(Protocol):
    """Products and solves of float64 matrices of about d × d, in the memory of a block.

    Of an argument named `symmetric`, only the part that `plus_gram` fills is read. That is at
    least the upper triangle. A *stack* is an array of square matrices, of shape (height, r, r).
    """

    n_redone: int  # How many windows `forms` failed to factor here, and left to the host.

    def put(self, matrix: Floats) -> BackendMatrix:
        """Bring a host matrix into this memory. The result may share the argument's memory."""

    def get(self, matrix: BackendMatrix) -> Floats:
        """Bring a matrix to the host."""

    def take(
        self, matrix: BackendMatrix, rows: Positions, columns: Positions | None = None
    ) -> BackendMatrix:
        """Copy some rows of a matrix, with all of their columns or only these."""

    def diagonal(self, matrix: BackendMatrix) -> Floats:
        """Copy the diagonal to the host."""

    def squared_norms(self, rows: BackendMatrix) -> Floats:
        """Return ‖x‖² for each row x, on the host."""

    def product(self, left: BackendMatrix, right: BackendMatrix) -> BackendMatrix:
        """Return left · right."""

    def dots(self, left: BackendMatrix, right: BackendMatrix) -> BackendMatrix:
        """Return left · rightᵀ."""

    def symmetric_dots(self, left: BackendMatrix, right: BackendMatrix) -> BackendMatrix:
        """Return left · rightᵀ, which is known to be symmetric. Only its upper triangle is sure."""

    def lower_product(self, lower: BackendMatrix, right: BackendMatrix) -> BackendMatrix:
        """Return lower · right, for a lower triangular matrix."""

    def subtract_product(
        self, target: BackendMatrix, left: BackendMatrix, right: BackendMatrix
    ) -> BackendMatrix:
        """Subtract leftᵀ · right from `target` in place, and return it.

        If `left` and `right` are the same matrix, `target` must be symmetric.
        """

    def plus_gram(
        self, symmetric: BackendMatrix, rows: BackendMatrix, *, in_place: bool = False
    ) -> BackendMatrix:
        """Return symmetric + rowsᵀ · rows. `in_place` allows `symmetric` to be overwritten."""

    def times_symmetric(self, rows: BackendMatrix, symmetric: BackendMatrix) -> BackendMatrix:
        """Return rows · symmetric."""

    def accumulate(
        self, stack: BackendMatrix, bases: BackendMatrix, base_of: Positions
    ) -> BackendMatrix:
        """Turn a stack into running sums in place, and return it.

        For k = 0, 1, … in turn, ``stack[k]`` gains ``bases[base_of[k]]``, or ``stack[k - 1]``
        where ``base_of[k]`` is -1.
        """

    def forms(self, stack: BackendMatrix, rows: BackendMatrix, windows: Windows) -> Floats:
        """Compute the two quadratic forms that bound the leverage at each tick, as (n_ticks, 2).

        In each window of time, the Gram matrix stays between a low and a high matrix, which
        `windows` builds from `stack` and the (m, r) `rows`. For a ticking row x and z = low⁻¹x, the
        forms are xᵀz and zᵀ · high · z. The first is enormous if x is outside the range of the low
        matrix.
        """

    def spare_bytes(self, wanted: int) -> int:
        """Return how much of this memory is free. What lies beyond `wanted` may go uncounted."""

    def stack_height(self, order: int) -> int:
        """Return how many more (order, order) matrices are best held at once."""


class Envelope(NamedTuple):
    """Upper bounds on the summed leverage of each panel, which is a few consecutive rows.

    The leverage is against a stand-in for XᵀX, which was not known when the rows were read.
    """

    height: int  # The number of rows in each panel but the last.
    running: Floats  # (n_panels,), the running sum of the bounds
    stand_in_root: Floats  # (d, d), a root of that stand-in


class Weights(Protocol):
    """A weight for each row of a block, for drawing rows in proportion to it.

    The weights are laid end to end, so that each row covers a part of the interval [0, total).
    """

    total: float

    def at(self, points: Floats) -> tuple[Positions, Floats]:
        """Return the rows in which these sorted points fall, and the weights of those rows."""


class Batches(Protocol):
    """A block's rows, grouped for FastRegVol by when their clocks first tick.

    At each *tick* of its random clock, a row is tried for removal. It survives if its leverage
    against the other rows reaches the tick's random *odds*. Time t is kept as the *level* exp(−t).

    Batch b has the rows whose first tick is at edges[b] ≤ level < edges[b + 1]. Levels fall with
    time, so batch 0 ticks last. A *stage* is a range of batches that share one factor. The stages
    follow one another with no gaps, from batch 1 on. Rows in `clocks.keep` are in no batch.
    """

    def rows(self, batch: int) -> Positions:
        """Return the positions of a batch's rows, in increasing order."""

    def grams(self, batches: Sequence[int], basis: Floats | None) -> BackendMatrix:
        """Return the Gram matrix of each of these batches, as (len(batches), r, r)."""

    def suspects(self, stages: Sequence[range], basis: Floats | None, factors: Floats) -> Positions:
        """Find the rows of these stages that might survive their first tick.

        `factors` is (n_stages, r, r). A row x is a suspect if its first odds are at most
        ‖x · basis · factor‖², with the factor of its stage.
        """

    def sweep(
        self,
        stages: Sequence[range],
        basis: Floats | None,
        regularizer: Floats,
        report: ProgressCallback,
    ) -> tuple[BackendMatrix, Floats, Positions]:
        """Sum the batches' Gram matrices and find the suspects, for a block that is a whole pool.

        Return three things:

        1. A stack (n_batches + 1, r, r), whose matrix b is the regularizer plus the Gram matrices
           of the batches before b.
        2. The first stage's factor. Each stage's is the inverse root of the sum before it.
        3. The suspects under those factors.

        After each step, `report` is told the share of the rows that the step has tried.
        """


class Removals(Protocol):
    """RegVol's state for several draws at once.

    Each draw has its own rows alive, the inverse Z of their regularized Gram matrix, and the
    weight h = 1 − xᵀZx of each row x. A removal picks a row in proportion to h.
    """

    def grams(self) -> Floats:
        """Return each draw's Gram matrix of the rows alive, as (n_draws, r, r)."""

    def restart(self, inverse_roots: Floats) -> None:
        """Set each draw's Z to T Tᵀ, for its T among (n_draws, r, r), and compute h afresh."""

    def remove(self, steps: range) -> None:
        """Remove one row from every draw at each step. This may return before that is done.

        A step's number only selects its random numbers, so none may be used twice.
        """

    def survivors(self, n_alive: int) -> Positions:
        """Return the rows alive in each draw, sorted, as (n_draws, n_alive).

        Raise RuntimeError if a draw has more. Its h add up to 1 or more at every removal, so it
        finds no row to remove only if the arithmetic has failed.
        """
