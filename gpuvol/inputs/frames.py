"""A numeric data frame as a matrix, as it is: with no intercept and nothing standardized."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.inputs import checks
from gpuvol.inputs.kinds import is_instance
from gpuvol.runtime.arrays import Floats, precision_of


def numeric_columns(frame: Any) -> list[NDArray[Any]]:
    """Of a pandas or Polars frame. A column of vectors gives a matrix."""
    columns = []
    from_pandas = is_instance(frame, "pandas", "DataFrame")
    for name, column in frame.items() if from_pandas else frame.to_dict().items():
        values = column.to_numpy()
        if values.dtype == object and getattr(column.dtype, "kind", "O") in "fiub":
            values = column.to_numpy(np.float64, na_value=np.nan)  # a nullable pandas dtype
        elif values.dtype == object and np.ndim(values[0]):
            values = list(values)
        try:
            array = checks.real_array(values, f"column {name!r} of X")
        except TypeError:
            raise _not_numeric(name, column.dtype) from None
        columns.append(array.reshape(len(array), -1) if array.ndim > 2 else array)
    return columns


def dask_frame_as_array(frame: Any) -> tuple[Any, Floats]:
    """With each column's precision. Nothing is computed."""
    for name, dtype in frame.dtypes.items():
        if getattr(dtype, "kind", "O") not in "fiub":
            raise _not_numeric(name, dtype)
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
    precision = np.array(list(map(precision_of, dtypes)))
    return frame.astype(np.float32 if precision.all() else np.float64).to_dask_array(), precision


def _not_numeric(name: object, dtype: object) -> TypeError:
    return TypeError(
        f"column {name!r} of X holds {dtype} values, not real numbers; "
        "drop it, or encode the frame with gpuvol.design_matrix(frame).X"
    )
