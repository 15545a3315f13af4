"""Readers, which get dense rows out of containers that the kernels do not read in place.

A `StreamedPool` makes a pool of any reader, so a new container that can be sliced needs no more
than a `Reader`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.runtime import memory
from gpuvol.runtime.arrays import DTYPES, Floats, Positions, precision_of

# The message with which the methods that need all rows at once refuse a large sparse matrix.
NEVER_DENSE = (
    "'regvol' and 'sequential' would make all of this sparse matrix dense; "
    "use method='auto', which draws from the same distribution"
)


def require_room_for_copy(shape: tuple[int, int]) -> None:
    """Raise an error unless a float64 matrix of this shape fits in the host's memory."""
    n_rows, n_columns = shape
    memory.require(
        8 * n_rows * n_columns,
        "a float64 copy of X, which 'regvol' and 'sequential' need for this input,",
        "use method='auto'",
    )


class Reader(ABC):
    """Rows in some container that the kernels cannot, or should not, read in place."""

    shape: tuple[int, int]
    precision: Floats | float = 0.0  # This is `Pool.precision`, for all columns or for each.
    may_be_dense = True  # Whether all the rows may be made dense at once.

    @abstractmethod
    def read(self, rows: slice) -> Any:
        """Return these consecutive rows as a dense array."""

    @abstractmethod
    def take(self, rows: Positions) -> Floats:
        """Copy k rows, which must be sorted and distinct, to the host as (k, d)."""

    def as_stored(self) -> NDArray[Any] | None:
        """Return all rows if they are one host array already, and otherwise None."""
        return None

    def whole(self) -> Any:
        """Return all rows as a dense array, or raise an error if that would be too large."""
        if not self.may_be_dense:
            raise ValueError(NEVER_DENSE)
        require_room_for_copy(self.shape)
        return self.read(slice(None))


class ArrayReader(Reader):
    """A memory map, or an array of a dtype that the kernels do not read."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._array = array
        self.shape = array.shape
        self.precision = precision_of(array.dtype)

    def read(self, rows: slice) -> NDArray[Any]:
        dtype = self._array.dtype if self._array.dtype in DTYPES else np.float64
        # The copy reads a file front to back, which the kernels' gathering would not.
        return np.array(self._array[rows], dtype=dtype)

    def take(self, rows: Positions) -> Floats:
        return np.ascontiguousarray(self._array[rows], dtype=np.float64)

    def as_stored(self) -> NDArray[Any]:
        return self._array

    def whole(self) -> NDArray[Any]:
        return self._array if self._array.dtype in DTYPES else super().whole()


class LazyReader(Reader):
    """A Zarr, HDF5 or xarray array, of which only the rows asked for are loaded."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = array.shape
        self.precision = precision_of(array.dtype)

    def read(self, rows: slice | Positions) -> NDArray[Any]:
        values = np.asarray(self._array[rows])
        return values if values.dtype in DTYPES else values.astype(np.float64)

    def take(self, rows: Positions) -> Floats:
        if len(rows) == 0:
            return np.empty((0, self.shape[1]))
        return np.ascontiguousarray(self.read(rows), dtype=np.float64)


class ColumnsReader(Reader):
    """A data frame, given as its columns. Each is (n,), or (n, width) if it holds vectors."""

    def __init__(self, columns: list[NDArray[Any]]) -> None:
        self._columns = [column.reshape(len(column), -1) for column in columns]
        widths = [column.shape[1] for column in self._columns]
        self.shape = (len(columns[0]), sum(widths))
        self.precision = np.repeat([precision_of(column.dtype) for column in columns], widths)

    def read(self, rows: slice | Positions) -> Floats:
        transposed_columns = [column[rows].T for column in self._columns]
        return np.concatenate(transposed_columns, dtype=np.float64).T

    def take(self, rows: Positions) -> Floats:
        return np.ascontiguousarray(self.read(rows))


class SparseReader(Reader):
    """A SciPy sparse matrix. Any format but CSR is converted once, and stays sparse."""

    may_be_dense = False

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix.tocsr()
        self.shape = matrix.shape
        self.precision = precision_of(matrix.dtype)

    def read(self, rows: slice | Positions) -> NDArray[Any]:
        return self._matrix[rows].toarray()

    def take(self, rows: Positions) -> Floats:
        return self.read(rows).astype(np.float64, copy=False)
