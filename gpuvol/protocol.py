"""All that an algorithm may ask of the n rows. Everything else is d × d work on the host.

A `Block` is rows in one memory, a CPU's or a GPU's. A `Pool` is one block or many. Arguments
and results are float64 or int64 NumPy arrays, and positions count from the block's start.

Where a method takes a `basis`, rows are multiplied by it first; None leaves them as they are.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from numpy.typing import NDArray

from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.moments import Moments, Scaling

Summary = TypeVar("Summary")


class Envelope(NamedTuple):
    """Upper bounds on the summed leverage of each run of a few rows."""

    height: int  # of each run but the last
    running: Floats  # the running sum of the bounds


class Batches(Protocol):
    """A block's rows, grouped by first tick: batch b has edges[b] ≤ level < edges[b + 1]."""

    def rows(self, batch: int) -> Positions: ...

    def grams(self, batches: Sequence[int], basis: Floats | None) -> Floats:
        """One Gram matrix for each batch."""

    def suspects(self, batches: range, basis: Floats | None, factor: Floats) -> Positions:
        """The rows x whose first odds are at most ‖x · basis · factor‖²."""

    def try_rows(
        self, batches: range, basis: Floats | None, factor: Floats
    ) -> tuple[Floats, Positions]:
        """Both of those, which together may cost little more than one."""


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

    def take(self, rows: Positions) -> Floats: ...

    def on_host(self) -> NDArray[Any]:
        """The same rows as a host array, for the paper's loop of one trial at a time."""

    def column_peaks(self) -> Floats:
        """The largest magnitude in each column; NaN where there is one."""

    def moments(self) -> Moments: ...

    def remade(self, rows: Positions, start: int, scaling: Scaling | None) -> "Block":
        """A copy of some rows, in the same memory."""

    def times(self, matrix: Floats) -> Floats:
        """The rows times a matrix of few columns."""

    def gram(self, basis: Floats | None) -> Floats: ...

    def gram_and_envelope(self) -> tuple[Floats, Envelope] | None:
        """Both from one pass, or None where that gains nothing."""

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        """‖x · factor‖² for these rows x, or for all."""

    def batches(self, clocks: Clocks, edges: Floats) -> Batches: ...

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> Removals:
        """Begin one draw for each random key, all from the same rows."""


class Pool(Protocol):
    resident: bool  # one block, whose rows can be read in any order at no extra cost
    remote: bool  # the rows are on other machines and must stay there
    on_gpu: bool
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
