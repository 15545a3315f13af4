"""Notice a file of spectra that has a column for each sample, and a row for each wavelength.

Such a file is also a valid table, with a row for each step of a scan. So it only gets a note.
"""

import re

import numpy as np

from gpuvol.runtime.arrays import Floats
from gpuvol.tables.cells import numbers
from gpuvol.tables.reading import axes
from gpuvol.tables.table import Cells, Table, is_numeric, is_text

_FEWEST_STEPS = 16  # along the axis
_MOST_ROWS = 4000  # that are looked at, from the top
_MOST_COLUMNS = 20  # that are looked at, from the left
_TIME_OR_COUNT_NAME = re.compile(
    r"(?i)time|date|year|month|week|day|hour|minute|second|epoch|step|cycle|index|depth"
    r"|(?<![^\W_])(t|s|ms|sec|min|h|id|no|row|age)(?![^\W_])"
)


def transposed_notes(table: Table) -> tuple[str, ...]:
    """Return a note if the first column is a spectrum's axis and the others are smooth curves."""
    name = table.names[0]
    if len(table.names) < 3 or table.n_rows < _FEWEST_STEPS:
        return ()
    first_column = _to_numbers(table.columns[0])
    is_step = np.isfinite(first_column)  # A few other rows may hold targets or remarks.
    axis = first_column[is_step]
    if len(axis) < max(_FEWEST_STEPS, 0.8 * len(first_column)) or not axes.is_monotonic(axis):
        return ()
    is_named = axes.is_axis_name(name)
    if not is_named and not _may_be_unnamed_axis(name, axis):
        return ()

    columns = [_to_numbers(cells)[is_step] for cells in table.columns[1:_MOST_COLUMNS]]
    curves = [values for values in columns if _is_smooth(values)]
    if len(curves) < max(2, 0.75 * len(columns)):
        return ()
    if not is_named and not _are_alike(curves):
        return ()
    return (
        f"the samples seem to be in columns: {name!r} runs from {axis[0]:g} to {axis[-1]:g}, and "
        "the other columns are curves along it; if so, transpose the file, as each row is taken "
        "for a sample",
    )


def _to_numbers(cells: Cells) -> Floats:
    """Return the top of a column, with NaN for all but numbers."""
    cells = cells[:_MOST_ROWS]
    if is_text(cells):
        return numbers.parse(cells, numbers.decimal_clue(cells).mark or ".")
    if is_numeric(cells.type):
        return numbers.to_floats(cells)
    return np.full(len(cells), np.nan)


def _may_be_unnamed_axis(name: str, axis: Floats) -> bool:
    """Times, years and counts rise steadily too. Wavelengths and wavenumbers are 100 or more."""
    if _TIME_OR_COUNT_NAME.search(name) or axes.are_years(axis):
        return False
    return bool(axis.min() >= 100 and axis.max() <= 50_000)


def _is_smooth(values: Floats) -> bool:
    """Steps are small beside the curve's spread. Between independent rows they are 1.4 times it."""
    filled = values[np.isfinite(values)]
    if len(filled) < 0.9 * len(values):
        return False
    return bool(np.diff(filled).std() < 0.7 * filled.std())


def _are_alike(curves: list[Floats]) -> bool:
    """Spectra of one material have much the same shape and size, as different quantities do not."""
    matrix = np.array(curves)
    matrix = matrix[:, np.isfinite(matrix).all(axis=0)]
    if len(curves) < 4 or matrix.shape[1] < _FEWEST_STEPS:
        return False
    spreads = matrix.std(axis=1)
    if spreads.max() >= 10 * spreads.min():
        return False
    correlations = np.asarray(np.corrcoef(matrix))
    return bool(np.median(correlations[np.triu_indices(len(curves), 1)]) > 0.8)
