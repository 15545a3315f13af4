"""Workbooks: find the sheet that is meant, and read its cells as text."""

import io
import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.runtime.wording import some_of
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.files.grids import layout_of, table_of
from gpuvol.tables.files.layout import SAMPLE_RECORDS, Record
from gpuvol.tables.files.reading import Reading, guarded, no_rows
from gpuvol.tables.table import Table, text_columns

_ROW = re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d+)"')
_CELL = re.compile(rb'(?s)<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?</(?:\w+:)?c>')
_FAR, _MOST_STRAYS = 500, 20  # empty rows or columns, and the cells that may lie beyond them


def read_sheet(data: bytes, source: str, reading: Reading) -> Table:
    from python_calamine import CalamineWorkbook

    data, notes = guarded(partial(_without_strays, data, source), source, "a workbook")
    book = guarded(lambda: CalamineWorkbook.from_filelike(io.BytesIO(data)), source, "a workbook")
    names = [n for n in book.sheet_names if n.casefold() == (reading.sheet or n).casefold()]
    if not names:
        raise ValueError(
            f"{source} has no sheet {reading.sheet!r}; it has {', '.join(book.sheet_names)}"
        )
    sheets = [guarded(partial(book.get_sheet_by_name, n), source, "a workbook") for n in names]
    sheet = _with_labels(sheets, source, reading) if reading.is_label_file and names[1:] else None
    sheet = sheet or max(sheets, key=lambda sheet: sheet.height * sheet.width)
    if others := [name for name in names if name != sheet.name]:
        cure = " (see --sheet)" * (not reading.is_label_file)
        notes.insert(0, f"read sheet {sheet.name!r}, and not {some_of(others, 20)}{cure}")
    table = _table(sheet, source, reading)
    return replace(table, notes=(*notes, *table.notes))


def _table(sheet: Any, source: str, reading: Reading) -> Table:
    if sheet.start is None:
        raise no_rows(source)
    # Empty rows above the table are put back, so that lines count as in the spreadsheet.
    empty = [""] * sheet.width
    records: list[Record] = [empty] * sheet.start[0]
    records += [empty if row == empty else [*map(_cell_text, row)] for row in sheet.to_python()]
    while len(records) > 1 and (records[-1] is empty or not "".join(records[-1]).strip()):
        records.pop()
    layout = layout_of(records[: sheet.start[0] + SAMPLE_RECORDS], source, reading)
    return table_of(text_columns(records[layout.first_data :]), layout, source, reading)


def _cell_text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    return text + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text))  # not a thousands mark


def _with_labels(sheets: list[Any], source: str, reading: Reading) -> Any:
    """The sheet that has the rows' numbers and a target. Best of all, one with some labels."""
    (row, *targets), merits = reading.known_names, {}
    for sheet in sheets:
        with suppress(ValueError):  # a sheet of notes need be no table
            if (table := _table(sheet, source, reading)).find(row):
                found = list(filter(None, map(table.find, targets)))
                merits[sheet] = bool(found) + any(not is_blank(table[own]).all() for own in found)
    best = [sheet for sheet, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and merits[best[0]] == 2:
        raise ValueError(
            f"{source} has labels in the sheets {some_of([own.name for own in best], 20)}; "
            "keep one, or save each as a file of its own"
        )
    return next(iter(best), None)


def _without_strays(data: bytes, source: str) -> tuple[bytes, list[str]]:
    """The reader makes room for every cell up to the last, so a few far ones go beforehand."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return data, []
    archive, cleaned, strays = zipfile.ZipFile(io.BytesIO(data)), {}, []
    for name in filter(re.compile(r"(?i)xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
        rows = np.array(_ROW.findall(xml := archive.read(name)), dtype=np.int64)
        if not _is_far(rows).any() and not re.search(rb' r="[A-Z]{3}\d', xml):
            continue
        cells = list(_CELL.finditer(xml))
        rows = np.array([int(cell[2]) for cell in cells], dtype=np.int64)
        columns = np.array([_column_number(cell[1]) for cell in cells], dtype=np.int64)
        far = np.flatnonzero(_is_far(rows) | _is_far(columns))
        if len(far) > _MOST_STRAYS or 2 * len(far) >= len(cells):
            n_bytes = 64 * int(rows.max(initial=0) * columns.max(initial=0))
            memory.require(
                n_bytes, f"reading {source}", "delete the cells that are far from the table"
            )
            continue
        strays += [(cells[place][1] + cells[place][2]).decode() for place in far]
        for place in far[::-1]:
            cleaned[name] = xml = xml[: cells[place].start()] + xml[cells[place].end() :]
    if not cleaned:
        return data, []
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, cleaned.get(name) or archive.read(name))
    return buffer.getvalue(), [f"skipped what is in {some_of(strays, 20)}, far from any table"]


def _is_far(places: Positions) -> Mask:
    """Beyond a wide gap that comes after most of them."""
    used = np.unique(places)
    after_gaps = used[1:][np.diff(used) > _FAR]
    return places >= after_gaps[after_gaps > np.median(places if places.size else 0)].min(
        initial=1 << 40
    )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
