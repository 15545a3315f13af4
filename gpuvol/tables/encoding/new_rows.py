"""Read another table's columns as the pool's were read, and say where it is unlike the pool."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuvol.linalg.moments import Moments
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.cells.categories import Spellings
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.encoding.encoders import Encoder, OneHot, Standardized, Vector
from gpuvol.tables.table import Table

_FAR_IN_RANGES = 2  # a value is far off if it is this many of the pool's ranges outside it,
_FAR_TIMES_SMALLER = 20  # or if its whole column is this many times below the pool's least
_MOST_FAR_NOTES = 3  # any further columns with such values share one note


class _NewRange(NamedTuple):
    """The least and the greatest of a column's new values."""

    encoder: Standardized | Vector
    low: float
    high: float


def read_like_the_pool(
    encoders: Sequence[Encoder], table: Table
) -> tuple[list[Any], list[str], dict[str, int]]:
    """Return the parsed columns, notes on where they are unlike the pool, and counts of blanks."""
    names = [table.require(encoder.column) for encoder in encoders]
    pool_marks = {
        name: encoder.form.decimal
        for name, encoder in zip(names, encoders, strict=True)
        if encoder.form.decimal
    }
    columns = Columns(table, pool_marks)
    parsed_columns = []
    notes = []
    ranges = []
    n_blanks = {}
    for name, encoder in zip(names, encoders, strict=True):
        parsed: Any = columns.read(name, encoder.form, "mend the cell")
        if isinstance(encoder, Standardized):
            parsed = _match_percent_scale(encoder, parsed, columns, name)
        if isinstance(encoder, Vector) and np.isinf(parsed).any():
            raise ValueError(f"column {name!r} of {table.source} has infinity; mend the cell")
        parsed_columns.append(parsed)

        notes += [f"{name}: {remark}" for remark in columns.remarks[name]]
        if isinstance(encoder, OneHot):
            notes += _unseen_level_notes(encoder, parsed, name)
        else:
            count = int(encoder.blanks_in(parsed).sum())
            if count:
                n_blanks[encoder.column] = count
            notes += _blank_notes(encoder, count)
            low = np.fmin.reduce(parsed, axis=None, initial=np.nan)
            high = np.fmax.reduce(parsed, axis=None, initial=np.nan)
            ranges.append(_NewRange(encoder, low=low, high=high))
    return parsed_columns, notes + _far_value_notes(ranges), n_blanks


def notes_on_matrix(
    encoders: Sequence[Any], columns: Positions, moments: Moments, n_rows: int
) -> list[str]:
    """Return the notes of `read_like_the_pool` for a matrix of numbers, from its moments alone.

    The encoders are all `Standardized`, and `columns` has the matrix's column for each.
    """
    notes = []
    ranges = []
    for encoder, column in zip(encoders, columns, strict=True):
        notes += _blank_notes(encoder, int(n_rows - moments.n_filled[column]))
        ranges.append(_NewRange(encoder, low=moments.low[column], high=moments.high[column]))
    return notes + _far_value_notes(ranges)


def _match_percent_scale(
    encoder: Standardized, values: Floats, columns: Columns, name: str
) -> Floats:
    """Return the values on the pool's scale, if just one of the two tables has % signs.

    Where the pool has 20%, a table without the sign may have 20 or 0.2, and the reverse. The
    reading that fits the pool's range is taken, and a remark is added to `columns`.
    """
    is_nonzero = np.isfinite(values) & (values != 0)
    if encoder.percent is None or not is_nonzero.any():
        return values
    if columns.has_percent_signs(name) in (None, encoder.percent):
        return values

    pool_low = encoder.low or 0.0
    pool_high = encoder.high or 0.0
    pool_size = np.hypot(encoder.mean, encoder.scale)  # the root mean square
    typical_size = np.median(np.abs(values[is_nonzero]))

    def misfit(factor: float) -> tuple[int, float]:
        """Count the values outside the pool's range, and break ties by their typical size."""
        is_outside = (factor * values < pool_low) | (factor * values > pool_high)
        return int(is_outside.sum()), abs(np.log(factor * typical_size / pool_size))

    # Parsing has already divided by 100 in whichever table has the signs.
    other_factor = 0.01 if encoder.percent else 100
    factor = min(1, other_factor, key=misfit)

    row = int(np.flatnonzero(is_nonzero)[0])
    if encoder.percent:
        pool_has = "% signs"
        reading = f"{100 * factor * values[row]:g}%"
    else:
        pool_has = "no % signs"
        reading = f"{factor * values[row]:g}"
    cell = columns.text_at(name, row)
    columns.remarks[name].append(
        f"the pool has {pool_has}, and by its range {cell!r} was read as {reading}"
    )
    return factor * values


def _unseen_level_notes(encoder: OneHot, spellings: Spellings, name: str) -> list[str]:
    unseen = encoder.count_unseen(spellings)
    if not unseen:
        return []
    cells = counted(sum(unseen.values()), "cell")
    listed = some_of(list(unseen))
    outcome = f"predicted as {encoder.baseline!r}"
    return [f"{name}: {cells} with an unseen category ({listed}), {outcome}"]


def _blank_notes(encoder: Encoder, n_blanks: int) -> list[str]:
    if not n_blanks:
        return []
    return [f"{encoder.column}: {counted(n_blanks, 'blank cell')}, {encoder.blank_note}"]


def _far_value_notes(ranges: list[_NewRange]) -> list[str]:
    """Note the values far outside the pool's, which often mean another unit or a misread mark."""
    descriptions = {}
    for new in ranges:
        description = _describe_far_value(new)
        if description:
            descriptions[new.encoder.column] = description
    names = list(descriptions)
    notes = [f"{name}: {descriptions[name]}; check its unit" for name in names[:_MOST_FAR_NOTES]]
    other_names = names[_MOST_FAR_NOTES:]
    if other_names:
        notes.append(f"{some_of(other_names, 20)}: also far outside the pool's range")
    return notes


def _describe_far_value(new: _NewRange) -> str | None:
    """Quote a column's farthest value beside the pool's range, or return None if none is far."""
    pool_low = new.encoder.low
    pool_high = new.encoder.high
    if pool_low is None or pool_high is None:  # as in files of earlier versions
        return None
    kind = new.encoder.form.kind
    margin = _FAR_IN_RANGES * (pool_high - pool_low)
    is_too_high = new.high > pool_high + margin
    is_too_low = new.low < pool_low - margin
    is_tiny = kind != "date" and 0 < new.high < pool_low / _FAR_TIMES_SMALLER
    if not (is_too_high or is_too_low or is_tiny):
        return None
    value = _format_value(new.high if is_too_high else new.low, kind)
    pool_range = f"{_format_value(pool_low, kind)} to {_format_value(pool_high, kind)}"
    return f"has {value}, far outside the pool's {pool_range}"


def _format_value(value: float, kind: str) -> str:
    return str(np.datetime64(int(value), "D")) if kind == "date" else f"{value:,.6g}"
