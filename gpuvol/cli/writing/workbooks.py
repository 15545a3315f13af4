"""Write an xlsx workbook, in which numbers are numbers and text stays text in any locale."""

from collections.abc import Iterable, Sequence
from math import isfinite
from typing import Any, BinaryIO

import pyarrow as pa

from gpuvol.cli.output import say
from gpuvol.runtime.wording import counted
from gpuvol.tables.table import Cells, as_text, is_numeric

MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = (1 << 20) - 1, 1 << 14, (1 << 15) - 1
_HIGHLIGHT = {"bg_color": "#FFF2CC", "border": 1, "border_color": "#BFBFBF"}


def require_room(n_rows: int, n_columns: int = 0) -> None:
    if n_rows > MOST_ROWS or n_columns > _MOST_COLUMNS:
        raise ValueError(
            f"a workbook holds at most {MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns; "
            "write .csv or .parquet instead"
        )


def write_workbook(file: BinaryIO, parts: Iterable[pa.Table], to_fill: Sequence[str]) -> None:
    """The columns `to_fill` follow the first, where they are highlighted and always in view."""
    import xlsxwriter

    with xlsxwriter.Workbook(file, {"constant_memory": True}) as book:
        sheet, highlight, line, n_cut = book.add_worksheet(), book.add_format(_HIGHLIGHT), 0, 0
        for part in parts:
            require_room(line + part.num_rows, part.num_columns)
            first, *others = part.column_names
            names = [first, *sorted(others, key=lambda name: name not in to_fill)]
            columns = [_values(part[name]) for name in names]
            if not line:
                _write_header(book, sheet, names, columns, to_fill)
            for record in zip(*columns, strict=True):
                line += 1
                for place, value in enumerate(record):
                    style = highlight if names[place] in to_fill else None
                    if isinstance(value, float):
                        sheet.write_number(line, place, value, style)
                    elif value:
                        n_cut += len(value) > _LONGEST_TEXT
                        sheet.write_string(line, place, value[:_LONGEST_TEXT], style)
                    else:
                        sheet.write_blank(line, place, None, style)
    if n_cut:
        say(f"  cut {counted(n_cut, 'cell')} to a workbook's {_LONGEST_TEXT:,} characters")


def _values(cells: Cells) -> list[float | str | None]:
    texts = as_text(cells).to_pylist()  # a float32 then keeps its short spelling
    if not is_numeric(cells.type) or pa.types.is_boolean(cells.type):
        return list(texts)
    return [_number(text) if text else None for text in texts]


def _number(text: str) -> float | str | None:
    """A workbook's numbers are finite, and have 15 digits."""
    is_long_id = len(text) > 15 and text.lstrip("-").isdecimal()
    is_text = is_long_id or not isfinite(float(text))
    return None if text == "nan" else text if is_text else float(text)


def _write_header(
    book: Any, sheet: Any, names: list[str], columns: list[list[Any]], to_fill: Sequence[str]
) -> None:
    bold, marked = book.add_format({"bold": True}), book.add_format({"bold": True, **_HIGHLIGHT})
    for place, (name, values) in enumerate(zip(names, columns, strict=True)):
        sheet.write_string(0, place, name, marked if name in to_fill else bold)
        longest = max(len(str(value or "")) for value in (name, *values[:200]))
        sheet.set_column(place, place, min(max(longest, 12 * (name in to_fill), 6) + 2, 60))
    sheet.freeze_panes(1, 1 + len(to_fill) if to_fill else 0)
    if to_fill:
        sheet.set_selection(1, 1, 1, 1)
