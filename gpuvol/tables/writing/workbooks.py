"""Write an xlsx workbook, in which numbers are numbers and text stays text in any locale."""

from collections.abc import Iterable, Sequence
from math import isfinite
from typing import Any, BinaryIO, TypeAlias

import pyarrow as pa

from gpuvol.runtime.wording import counted
from gpuvol.tables.table import Cells, as_text, is_numeric

# The limits of the format.
_MOST_ROWS = (1 << 20) - 1  # below the header
_MOST_COLUMNS = 1 << 14
_LONGEST_TEXT = (1 << 15) - 1
_MOST_DIGITS = 15

_HIGHLIGHT = {"bg_color": "#FFF2CC", "border": 1, "border_color": "#BFBFBF"}  # of cells to fill in

_Value: TypeAlias = float | str | None


def require_room(n_rows: int, n_columns: int = 0) -> None:
    """Raise if a table is too large for a sheet."""
    if n_rows > _MOST_ROWS or n_columns > _MOST_COLUMNS:
        raise ValueError(
            f"a workbook holds at most {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns; "
            "write .csv or .parquet instead"
        )


def write_workbook(file: BinaryIO, parts: Iterable[pa.Table], to_fill: Sequence[str]) -> list[str]:
    """Write a table as the only sheet of a workbook, and return a note if any text was cut.

    The columns `to_fill`, for labels, are moved to just after the first column, highlighted, and
    frozen in view.
    """
    import xlsxwriter

    n_rows = 0
    n_cut = 0
    with xlsxwriter.Workbook(file, {"constant_memory": True}) as book:
        sheet = book.add_worksheet()
        highlight = book.add_format(_HIGHLIGHT)
        for part in parts:
            require_room(n_rows + part.num_rows, part.num_columns)
            names = _order_columns(part.column_names, to_fill)
            styles = [highlight if name in to_fill else None for name in names]
            columns = [_column_values(part[name]) for name in names]
            if n_rows == 0:
                _write_header(book, sheet, names, columns, to_fill)
            for record in zip(*columns, strict=True):
                n_rows += 1  # which is also the sheet's row, as the header is row 0
                n_cut += _write_row(sheet, n_rows, record, styles)
    if n_cut:
        return [f"cut {counted(n_cut, 'cell')} to a workbook's {_LONGEST_TEXT:,} characters"]
    return []


def _order_columns(names: list[str], to_fill: Sequence[str]) -> list[str]:
    first, *others = names
    highlighted = [name for name in others if name in to_fill]
    rest = [name for name in others if name not in to_fill]
    return [first, *highlighted, *rest]


def _write_header(
    book: Any, sheet: Any, names: list[str], columns: list[list[_Value]], to_fill: Sequence[str]
) -> None:
    """Write the names, fit each column's width to its first cells, and freeze the panes."""
    bold = book.add_format({"bold": True})
    bold_highlight = book.add_format({"bold": True, **_HIGHLIGHT})
    for column, (name, values) in enumerate(zip(names, columns, strict=True)):
        sheet.write_string(0, column, name, bold_highlight if name in to_fill else bold)
        longest = max(len(str(value or "")) for value in (name, *values[:200]))
        least_width = 12 if name in to_fill else 6
        width = min(max(longest, least_width) + 2, 60)
        sheet.set_column(column, column, width)
    if to_fill:
        sheet.freeze_panes(1, 1 + len(to_fill))
        sheet.set_selection(1, 1, 1, 1)  # the first cell to fill in
    else:
        sheet.freeze_panes(1, 0)


def _write_row(sheet: Any, row: int, values: Sequence[_Value], styles: list[Any]) -> int:
    """Write one row, and return how many of its texts were too long and were cut."""
    n_cut = 0
    for column, value in enumerate(values):
        if isinstance(value, float):
            sheet.write_number(row, column, value, styles[column])
        elif value:
            sheet.write_string(row, column, value[:_LONGEST_TEXT], styles[column])
            if len(value) > _LONGEST_TEXT:
                n_cut += 1
        else:
            sheet.write_blank(row, column, None, styles[column])
    return n_cut


def _column_values(cells: Cells) -> list[_Value]:
    texts = as_text(cells).to_pylist()  # by way of text, a float32 stays short
    if not is_numeric(cells.type) or pa.types.is_boolean(cells.type):
        return list(texts)
    return [_number_value(text) for text in texts]


def _number_value(text: str | None) -> _Value:
    """Return a number as a float, or as text if it is infinite or has too many digits to store."""
    if not text or text == "nan":
        return None
    is_long_integer = len(text) > _MOST_DIGITS and text.lstrip("-").isdecimal()
    if is_long_integer or not isfinite(float(text)):
        return text
    return float(text)
