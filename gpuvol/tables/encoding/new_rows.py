"""Read another table's columns as the pool's were read, and say where it is unlike the pool."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.moments import Moments
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.encoding.encoders import Encoder, OneHot, Standardized, Vector
from gpuvol.tables.table import Table

_RANGES_AWAY, _TIMES_SMALLER, _MOST_FAR_NOTES = 2, 20, 3


def read_like_the_pool(kept: Sequence[Encoder], table: Table) -> tuple[list[Any], list[str]]:
    """Each encoder's values, and notes."""
    names = [table.require(encoder.column) for encoder in kept]
    marks = {n: own.form.decimal for n, own in zip(names, kept, strict=True) if own.form.decimal}
    columns, parsed, notes, extremes = Columns(table, marks), list[Any](), [], []
    for name, encoder in zip(names, kept, strict=True):
        found: Any = columns.read(name, encoder.form, "mend the cell")
        if isinstance(encoder, Standardized):
            found = _on_the_pools_scale(encoder, found, columns, name)
        parsed.append(found)
        notes += [f"{name}: {remark}" for remark in columns.remarks[name]]
        if isinstance(encoder, OneHot):
            if unseen := encoder.unseen(found):
                notes.append(
                    f"{name}: {counted(sum(unseen.values()), 'cell')} with an unseen category "
                    f"({some_of(list(unseen))}), predicted as {encoder.baseline!r}"
                )
            continue
        if isinstance(encoder, Vector) and np.isinf(found).any():
            raise ValueError(f"column {name!r} of {table.source} has infinity; mend the cell")
        notes += _on_blanks(encoder, int(encoder.blanks_in(found).sum()))
        low, high = (own.reduce(found, None, initial=np.nan) for own in (np.fmin, np.fmax))
        extremes.append((encoder, low, high))
    return parsed, notes + _on_far_values(extremes)


def notes_on_matrix(
    kept: Sequence[Any], columns: Positions, found: Moments, n_rows: int
) -> list[str]:
    """The same notes, from the moments of a matrix that has the encoders' values in `columns`."""
    blanks = zip(kept, n_rows - found.filled[columns], strict=True)
    notes = [note for encoder, count in blanks for note in _on_blanks(encoder, int(count))]
    return notes + _on_far_values(
        [*zip(kept, found.low[columns], found.high[columns], strict=True)]
    )


def _on_blanks(encoder: Encoder, count: int) -> list[str]:
    return [f"{encoder.column}: {counted(count, 'blank cell')}, {encoder.blank_note}"] * bool(count)


def _on_the_pools_scale(
    encoder: Standardized, values: Floats, columns: Columns, name: str
) -> Floats:
    """Where the pool has 20%, a table without the sign may have 20 or 0.2, and the reverse."""
    telling = np.abs(values[np.isfinite(values) & (values != 0)])
    low, high = encoder.low or 0.0, encoder.high or 0.0
    if encoder.percent is None or not telling.size:
        return values
    if columns.is_percent(name) in (None, encoder.percent):
        return values

    def misfit(factor: float) -> tuple[int, float]:
        outside = (factor * values < low) | (factor * values > high)
        gap = np.log(factor * np.median(telling) / np.hypot(encoder.mean, encoder.scale))
        return int(outside.sum()), abs(gap)

    factor = min(1, 0.01 if encoder.percent else 100, key=misfit)
    row = int(np.flatnonzero(np.isfinite(values) & (values != 0))[0])
    as_read = f"{100 * factor * values[row]:g}%" if encoder.percent else f"{factor * values[row]:g}"
    columns.remarks[name].append(
        f"the pool has {'% signs' if encoder.percent else 'no % signs'}, "
        f"and by its range {columns.text_at(name, row)!r} was read as {as_read}"
    )
    return factor * values


def _on_far_values(extremes: list[tuple[Any, float, float]]) -> list[str]:
    """Often a sign of another unit, or of a misread mark."""
    notes = {}
    for encoder, low, high in extremes:
        if encoder.low is None:  # as in files of earlier versions
            continue
        reach, kind = _RANGES_AWAY * (encoder.high - encoder.low), encoder.form.kind
        is_tiny = kind != "date" and 0 < high < encoder.low / _TIMES_SMALLER
        if high > encoder.high + reach or low < encoder.low - reach or is_tiny:
            far = high if high > encoder.high + reach else low
            value, first, last = (_shown(own, kind) for own in (far, encoder.low, encoder.high))
            notes[encoder.column] = f"has {value}, far outside the pool's {first} to {last}"
    names = list(notes)
    found = [f"{name}: {notes[name]}; check its unit" for name in names[:_MOST_FAR_NOTES]]
    rest = names[_MOST_FAR_NOTES:]
    return found + [f"{some_of(rest, 20)}: also far outside the pool's range"] * bool(rest)


def _shown(value: float, kind: str) -> str:
    return str(np.datetime64(int(value), "D")) if kind == "date" else f"{value:,.6g}"
