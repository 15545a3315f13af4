"""Turn arguments into plain arrays and numbers, or say what is wrong with them.

Most functions are named after what they accept, and raise TypeError or ValueError otherwise.
`name` is what the message calls the argument.
"""

import numbers
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.inputs.libraries import is_cudf, is_dask, is_list_of_gpu_arrays, is_on_gpu, unwrapped
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.wording import some_of

_MAX_LISTED_ROWS = 20  # A message lists this many rows without a label, and counts the rest.


def real_dtype(dtype: np.dtype[Any], name: str) -> None:
    """Accept floats, integers and booleans."""
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex; pass real numbers, such as its real and imaginary parts"
        )
    is_small_float = dtype.kind == "V" and np.can_cast(dtype, np.float32)  # such as bfloat16
    if dtype.kind not in "fiub" and not is_small_float:
        contents = "text" if dtype.kind in "SUT" else f"{dtype} values"
        raise TypeError(f"{name} holds {contents}; convert it to numbers first")


def unmasked(values: Any) -> Any:
    """Put NaN for the masked entries of a masked array. Other values are returned as they are."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    return np.where(values.mask, np.nan, values.data)


def off_gpu(values: Any) -> Any:
    """Copy whatever is on a GPU to its like on the host. Other values are returned as they are."""
    if is_cudf(values):
        return values.to_pandas()  # This keeps text and nulls, which a CUDA array cannot hold.
    if is_list_of_gpu_arrays(values):
        return [off_gpu(entry) for entry in values]
    if not is_on_gpu(values):
        return values
    from gpuvol.backends.cuda.device import to_host

    return to_host(unwrapped(values))[()]  # The empty index turns a 0-d array into a scalar.


def on_host(values: Any, name: str = "y") -> NDArray[Any]:
    """Return a NumPy array with NaN for each blank, in the caller's memory wherever possible."""
    values = unwrapped(values)
    if is_dask(values):
        values = values.compute()  # Its chunks may be on a GPU.
    values = unmasked(off_gpu(values))
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged; give every row the same length") from None
    pandas = sys.modules.get("pandas")
    if array.dtype == object and pandas is not None:  # pandas.NA cannot be converted to a float.
        return np.where(pandas.isna(array), np.nan, array)
    return array


def real_array(values: Any, name: str) -> NDArray[Any]:
    """Return a host array of real numbers, which keeps its dtype unless it held objects."""
    array = on_host(values, name)
    # Text is never converted, even if it spells a number.
    if array.dtype == object and not any(isinstance(entry, str | bytes) for entry in array.flat):
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise TypeError(f"{name} must be an array of real numbers ({error})") from None
    real_dtype(array.dtype, name)
    return array


def finite_array(values: Any, name: str) -> Floats:
    """Return a float64 copy of numbers that have no NaN or infinity among them."""
    array = real_array(values, name).astype(np.float64)
    if not np.isfinite(array).all():
        is_finite = np.isfinite(np.atleast_1d(array))
        place = np.argwhere(~is_finite)[0].tolist()
        raise ValueError(f"{name} has NaN or infinity at {place}; give a finite number there")
    return array


def one_number(value: Any, name: str) -> float:
    """Accept a finite number from 0 up."""
    number = finite_array(value, name)
    if number.shape or number < 0:
        raise ValueError(f"{name} must be one number from 0 up, not {number}")
    return float(number)


def refuse_infinite_labels(labels: Floats, rows: Positions) -> None:
    """Raise at the first infinite label. The shapes are as in `failed_labels`."""
    is_infinite = np.isinf(labels)
    if is_infinite.any():
        place = np.argwhere(is_infinite)[0]
        row = rows[tuple(place[: rows.ndim])]
        raise ValueError(f"the label of row {row} is infinity; give a number, or NaN for no label")


def failed_labels(labels: Floats, rows: Positions, advice: str = "") -> list[str]:
    """Return a warning about any labels that are NaN, which a fit leaves out.

    `rows` is (size,) or (n_draws, size). `labels` has the same shape, or one more axis for several
    targets. Refuse an infinite label, and a draw that has no label at all for some target. Any
    `advice` ends the message.
    """
    refuse_infinite_labels(labels, rows)
    is_blank = np.isnan(labels)
    if not is_blank.any():
        return []
    row_has_blank = is_blank.reshape(*rows.shape, -1).any(axis=-1)
    failed = np.unique(rows[row_has_blank]).tolist()
    noun = "row" if len(failed) == 1 else "rows"
    listed = f"{noun} {some_of(failed, _MAX_LISTED_ROWS)}"
    has_no_labels = is_blank.all(axis=rows.ndim - 1)
    if has_no_labels.any():
        raise ValueError(
            f"the labels of {listed} are NaN, which leaves none; give some a number{advice}"
        )
    return [f"no label (NaN) for {listed}; fitted on the rest{advice}"]


def matrix_shape(shape: tuple[Any, ...]) -> None:
    """Accept a 2-D shape with at least one row and one column."""
    if len(shape) != 2:
        cure = "use X.reshape(-1, 1) for one column" if len(shape) == 1 else "reshape it"
        raise ValueError(f"X must be 2-D, rows by columns, but has shape {shape}; {cure}")
    if 0 in shape:
        missing = "rows" if shape[0] == 0 else "columns"
        raise ValueError(f"X has no {missing} (its shape is {shape}); pass at least one")


def count(value: Any, name: str) -> int:
    """Accept an integer from 0 up, but not a boolean."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}; pass a whole count as an int")
    if value < 0:
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return int(value)


def draw_count(n_draws: Any, size: int, bytes_each: int = 24) -> int:
    """Return the number of draws, which is 1 for None, or raise if they exceed memory.

    Each drawn row takes `bytes_each`. The default allows for three copies of its position.
    """
    number = 1 if n_draws is None else count(n_draws, "n_draws")
    n_bytes = bytes_each * number * max(size, 1)
    purpose = f"making {number:,} draws of {size:,} rows"
    memory.require(n_bytes, purpose, "ask for fewer at a time")
    return number


def one_of(value: Any, choices: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")
    return value


def penalties(lam: Any, n_columns: int) -> Floats:
    """Return λ for each column, as (d,), from one number or from one for each."""
    if lam is None:
        raise TypeError("lam must be a number, not None; use 0 for no regularization")
    values = finite_array(lam, "lam")
    if values.shape not in ((), (n_columns,)):
        raise ValueError(
            f"lam has shape {values.shape}; give one number, or one for each of {n_columns} columns"
        )
    if (values < 0).any():
        raise ValueError(
            f"lam must be 0 or more, not {values.min():g}; use 0 for no regularization"
        )
    return np.broadcast_to(values, n_columns).copy()


def positions(values: Any, n_rows: int, name: str) -> Positions:
    """Accept an array of any shape, or a set, of integers from 0 to n_rows − 1."""
    if np.ma.is_masked(values):
        raise TypeError(f"{name} has masked entries; pass {name}.compressed() to leave them out")
    if isinstance(values, set | frozenset):
        values = sorted(values)
    array = real_array(values, name)
    if not array.size:
        return array.astype(np.int64)
    if array.dtype.kind == "b":
        raise TypeError(f"{name} must be row positions, not a mask; use numpy.flatnonzero(mask)")
    if array.dtype.kind == "f":
        raise TypeError(f"{name} must be integer row positions, not floats; convert them to int")
    for extreme in (array.min(), array.max()):
        if not 0 <= extreme < n_rows:
            raise ValueError(
                f"{name} has {extreme}, but X has rows 0 to {n_rows - 1}; "
                "give positions in X, not index labels"
            )
    return array.astype(np.int64)


def draws(values: Any, n_rows: int) -> Positions:
    """Accept the rows of one draw, as (size,), or of several, as (n_draws, size)."""
    rows = positions(values, n_rows, "rows")
    has_no_draws = rows.ndim == 2 and len(rows) == 0
    if rows.ndim not in (1, 2) or has_no_draws:
        raise ValueError(f"rows has shape {rows.shape}; give (size,) or (n_draws, size)")
    return rows


def distinct(rows: Positions, name: str) -> Positions:
    """Sort each draw's rows, and refuse a row that a draw has twice."""
    ordered = np.sort(rows)
    repeats = ordered[..., 1:][np.diff(ordered) == 0]
    if repeats.size:
        raise ValueError(f"{name} lists row {repeats[0]} twice; list each row once")
    return ordered


def row_list(values: Any, n_rows: int, name: str) -> Positions:
    """Accept a 1-D array of positions, in any order and with any repeats."""
    rows = positions(values, n_rows, name)
    if rows.ndim != 1:
        raise ValueError(f"{name} has shape {rows.shape}; give a flat list of row positions")
    return rows


def labelled_and_excluded(
    n_rows: int, labelled: Any, exclude: Any, name: str
) -> tuple[Positions, Positions]:
    """Return the rows that have labels, and those that cannot get one, each sorted.

    Either argument may be None, and no row may be in both. `name` is the name of the first.
    """
    labelled_rows = NO_ROWS
    if labelled is not None:
        labelled_rows = distinct(row_list(labelled, n_rows, name), name)
    excluded_rows = NO_ROWS
    if exclude is not None:
        excluded_rows = np.unique(row_list(exclude, n_rows, "exclude"))
    in_both = np.intersect1d(labelled_rows, excluded_rows)
    if in_both.size:
        raise ValueError(f"row {in_both[0]} is both labelled and in exclude; take it out of one")
    return labelled_rows, excluded_rows


def generator(rng: Any, name: str = "rng") -> np.random.Generator:
    """Return a generator from None, a seed, or a generator whose state it then shares."""
    if isinstance(rng, np.random.RandomState):  # default_rng takes this only from NumPy 2.2 on.
        return np.random.Generator(rng._bit_generator)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must be None, an integer from 0 up or a numpy.random.Generator, not {rng!r}"
        ) from None
