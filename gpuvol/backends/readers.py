"""Readers for the containers that are streamed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu.block import readable_in_place
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions


def require_room_for_copy(shape: tuple[int, int]) -> None:
    memory.require(
        8 * shape[0] * shape[1],
        "a float64 copy of X, which 'regvol' and 'sequential' need for this input,",
        "use method='auto'",
    )


class ArrayReader:
    """A memory map, or an array of a dtype that the kernels do not read."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._array = array
        self.shape: tuple[int, int] = array.shape

    def read(self, rows: slice) -> NDArray[Any]:
        # The copy reads a file front to back, which the kernels' gathering would not.
        return np.array(self._array[rows], None if readable_in_place(self._array) else np.float64)

    def take(self, rows: Positions) -> Floats:
        return np.ascontiguousarray(self._array[rows], dtype=np.float64)

    def whole(self) -> NDArray[Any]:
        if not readable_in_place(self._array):
            require_room_for_copy(self.shape)
        return self._array


class ColumnsReader:
    """A data frame, as its columns."""

    def __init__(self, columns: list[NDArray[Any]]) -> None:
        self._columns = columns
        self.shape = (len(columns[0]), len(columns))

    def read(self, rows: slice | Positions) -> Floats:
        return np.array([column[rows] for column in self._columns], dtype=np.float64).T

    def take(self, rows: Positions) -> Floats:
        return np.ascontiguousarray(self.read(rows))

    def whole(self) -> Floats:
        require_room_for_copy(self.shape)
        return self.read(slice(None))
