"""Turn arguments into plain arrays and numbers, or say what is wrong with them."""

import numbers
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.inputs.kinds import is_on_gpu, unwrapped
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.wording import some_of


def real_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex; pass real numbers, such as its real and imaginary parts"
        )
    is_small_float = dtype.kind == "V" and np.can_cast(dtype, np.float32)  # such as bfloat16
    if dtype.kind not in "fiub" and not is_small_float:
        found = "text" if dtype.kind in "SUT" else f"{dtype} values"
        raise TypeError(f"{name} holds {found}; convert it to numbers first")


def unmasked(values: Any) -> Any:
    """A masked entry is a blank, and what lies under the mask is never read."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    return np.where(values.mask, np.nan, values.data)


def on_host(values: Any, name: str = "y") -> NDArray[Any]:
    """With NaN for a blank; the caller's own memory wherever possible."""
    if is_on_gpu(values := unmasked(unwrapped(values))):
        from gpuvol.backends.cuda.device import to_host

        values = to_host(values)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged; give every row the same length") from None
    if array.dtype == object and (pandas := sys.modules.get("pandas")):  # whose NA is no number
        return np.where(pandas.isna(array), np.nan, array)
    return array


def real_array(values: Any, name: str) -> NDArray[Any]:
    array = on_host(values, name)
    if array.dtype == object and not any(isinstance(entry, str | bytes) for entry in array.flat):
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise TypeError(f"{name} must be an array of real numbers ({error})") from None
    real_dtype(array.dtype, name)
    return array


def finite_array(values: Any, name: str) -> Floats:
    array = real_array(values, name).astype(np.float64)
    if not np.isfinite(array).all():
        place = [int(index) for index in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        raise ValueError(f"{name} has NaN or infinity at {place}; give a finite number there")
    return array


def failed_labels(labels: Floats, rows: Positions) -> list[str]:
    """A label that is NaN costs only itself, and gives a warning. `rows` has the leading axes."""
    if np.isinf(labels).any():
        row = rows[tuple(np.argwhere(np.isinf(labels))[0, : rows.ndim])]
        raise ValueError(f"the label of row {row} is infinity; give a number, or NaN for no label")
    if not (blank := np.isnan(labels)).any():
        return []
    failed = np.unique(rows[blank.reshape(*rows.shape, -1).any(axis=-1)]).tolist()
    listed = f"row {failed[0]}" if len(failed) == 1 else f"rows {some_of(failed, 20)}"
    if blank.all(axis=rows.ndim - 1).any():
        raise ValueError(f"the labels of {listed} are NaN, which leaves none; give some a number")
    return [f"no label (NaN) for {listed}; fitted on the rest"]


def matrix_shape(shape: tuple[Any, ...]) -> None:
    if len(shape) != 2:
        cure = "use X.reshape(-1, 1) for one column" if len(shape) == 1 else "reshape it"
        raise ValueError(f"X must be 2-D, rows by columns, but has shape {shape}; {cure}")
    if 0 in shape:
        missing = "rows" if shape[0] == 0 else "columns"
        raise ValueError(f"X has no {missing} (its shape is {shape}); pass at least one")


def count(value: Any, name: str) -> int:
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}; pass a whole count as an int")
    if value < 0:
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return int(value)


def draw_count(n_draws: Any, size: int, bytes_each: int = 24) -> int:
    """1 for None. Refused if the rows would not fit in memory."""
    wanted = 1 if n_draws is None else count(n_draws, "n_draws")
    purpose = f"making {wanted:,} draws of {size:,} rows"
    memory.require(bytes_each * wanted * max(size, 1), purpose, "ask for fewer at a time")
    return wanted


def one_of(value: Any, choices: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def penalties(lam: Any, n_columns: int) -> Floats:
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
    if np.ma.is_masked(values):
        raise TypeError(f"{name} has masked entries; pass {name}.compressed() to leave them out")
    array = real_array(sorted(values) if isinstance(values, set | frozenset) else values, name)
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
    rows = positions(values, n_rows, "rows")
    if rows.ndim not in (1, 2) or (rows.ndim == 2 and not len(rows)):
        raise ValueError(f"rows has shape {rows.shape}; give (size,) or (n_draws, size)")
    return rows


def distinct(rows: Positions, name: str) -> Positions:
    ordered = np.sort(rows)
    repeats = ordered[..., 1:][np.diff(ordered) == 0]
    if repeats.size:
        raise ValueError(f"{name} lists row {repeats[0]} twice; list each row once")
    return ordered


def row_list(values: Any, n_rows: int, name: str) -> Positions:
    rows = positions(values, n_rows, name)
    if rows.ndim != 1:
        raise ValueError(f"{name} has shape {rows.shape}; give a flat list of row positions")
    return rows


def spoken_for(n_rows: int, labelled: Any, exclude: Any, name: str) -> tuple[Positions, Positions]:
    """The rows that have labels, given under `name`, and those that cannot get one. Sorted."""
    known = NO_ROWS if labelled is None else distinct(row_list(labelled, n_rows, name), name)
    excluded = NO_ROWS if exclude is None else np.unique(row_list(exclude, n_rows, "exclude"))
    if (both := np.intersect1d(known, excluded)).size:
        raise ValueError(f"row {both[0]} is both labelled and in exclude; take it out of one")
    return known, excluded


def generator(rng: Any) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):  # which default_rng takes only from NumPy 2.2 on
        return np.random.Generator(rng._bit_generator)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, an integer from 0 up or a numpy.random.Generator, not {rng!r}"
        ) from None
