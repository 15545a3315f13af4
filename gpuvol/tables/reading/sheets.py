"""Read workbooks: find the sheet that is meant, and read its cells as text."""

import io
import re
import zipfile
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.wording import some_of
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.reading.grids import table_from_grid
from gpuvol.tables.reading.layout import SAMPLE_RECORDS, find_layout
from gpuvol.tables.reading.options import ReadOptions, no_rows_error, reporting_damage
from gpuvol.tables.reading.records import Record
from gpuvol.tables.table import Table, text_columns

# The parts of an xlsx file, which is a zip file of XML.
_SHEET_FILE = re.compile(r"(?i)xl/worksheets/[^/]+\.xml")
_ROW_NUMBER = re.compile(rb'<(?:\w+:)?row [^>]*?\br="(\d+)"')
_CELL = re.compile(
    rb'(?s)<(?:\w+:)?c [^>]*?\br="(?P<column>[A-Z]+)(?P<row>\d+)"[^>]*(?<!/)>.*?</(?:\w+:)?c>'
)
# This finds a cell in column AAA, the 703rd, or beyond, which may be far to the right.
_THREE_LETTER_COLUMN = re.compile(rb' r="[A-Z]{3}\d')

_WIDE_GAP = 500  # empty rows or columns, beyond which a cell is far from the table
_MOST_FAR_CELLS = 20  # more than this are not slips, and are left in
_BYTES_PER_CELL = 64  # of memory, allowed for each place in a sheet's rectangle
_MOST_NAMES_LISTED = 20  # of sheets or cells, in a message


def read_workbook(data: bytes, source: str, options: ReadOptions) -> Table:
    """Read the sheet that the user named, or else a label file's labels, or else the largest."""
    from python_calamine import CalamineWorkbook

    with reporting_damage(source, "a workbook"):
        data, far_cells = _remove_far_cells(data, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = _candidate_sheets(book.sheet_names, options.sheet, source)
    with reporting_damage(source, "a workbook"):
        sheets = [book.get_sheet_by_name(name) for name in names]

    sheet = None
    if options.keys and len(sheets) > 1:
        sheet = _find_label_sheet(sheets, source, options)
    if sheet is None:
        sheet = max(sheets, key=lambda candidate: candidate.height * candidate.width)

    notes = []
    other_names = [name for name in names if name != sheet.name]
    if other_names:
        listed = some_of(other_names, _MOST_NAMES_LISTED)
        advice = "" if options.keys else f" (see {flag('--sheet')})"
        notes.append(f"read sheet {sheet.name!r}, and not {listed}{advice}")
    if far_cells:
        listed = some_of(far_cells, _MOST_NAMES_LISTED)
        notes.append(f"skipped what is in {listed}, far from any table")
    table = _read_sheet(sheet, source, options)
    return replace(table, notes=(*notes, *table.notes))


def _read_sheet(sheet: Any, source: str, options: ReadOptions) -> Table:
    """Read the table in one of calamine's sheets."""
    if sheet.start is None:
        raise no_rows_error(source)
    # Empty rows above the table are put back, so that lines count as in the spreadsheet.
    n_rows_above = sheet.start[0]
    empty_record = [""] * sheet.width  # all empty rows share this one list
    records: list[Record] = [empty_record] * n_rows_above
    for row in sheet.to_python():
        records.append(empty_record if row == empty_record else [_cell_text(cell) for cell in row])
    while len(records) > 1 and (records[-1] is empty_record or not "".join(records[-1]).strip()):
        records.pop()
    n_judged = max(n_rows_above, options.header or 0) + SAMPLE_RECORDS
    layout = find_layout(records[:n_judged], source, options)
    return table_from_grid(text_columns(records[layout.data_start :]), layout, source, options)


def _cell_text(cell: object) -> str:
    """Return a cell as text. 1.234 becomes 1.2340, so that its point is no thousands mark."""
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        return text + "0"
    return text


# Choosing the sheet


def _candidate_sheets(all_names: list[str], requested: str | None, source: str) -> list[str]:
    """Return the names that equal `requested` in any letter case, or all if none is requested."""
    names = all_names
    if requested:
        names = [name for name in all_names if name.casefold() == requested.casefold()]
    if not names:
        raise ValueError(f"{source} has no sheet {requested!r}; it has {', '.join(all_names)}")
    return names


class _LabelEvidence(IntEnum):
    """How much a sheet looks like the one with the labels. Each step includes those before."""

    NONE = 0
    KEY = 1
    TARGET_COLUMN = 2
    LABELS = 3


def _find_label_sheet(sheets: list[Any], source: str, options: ReadOptions) -> Any:
    """Return the first sheet with the best evidence, or None. Raise if several have labels."""
    evidence = [_label_evidence(sheet, source, options) for sheet in sheets]
    best = max(evidence)
    if best is _LabelEvidence.NONE:
        return None
    best_sheets = [sheet for sheet, step in zip(sheets, evidence, strict=True) if step is best]
    if best is _LabelEvidence.LABELS and len(best_sheets) > 1:
        listed = some_of([sheet.name for sheet in best_sheets], _MOST_NAMES_LISTED)
        raise ValueError(
            f"{source} has labels in the sheets {listed}; "
            "keep one, or save each as a file of its own"
        )
    return best_sheets[0]


def _label_evidence(sheet: Any, source: str, options: ReadOptions) -> _LabelEvidence:
    """Read a sheet, and look for the rows' numbers or ids, a target's column, and labels in it."""
    targets = [name for name in options.known_names if name not in options.keys]
    try:
        table = _read_sheet(sheet, source, options)
    except ValueError:  # a sheet of notes need be no table
        return _LabelEvidence.NONE
    if not any(map(table.find, options.keys)):
        return _LabelEvidence.NONE
    target_columns = [table[table.require(target)] for target in targets if table.find(target)]
    if not target_columns:
        return _LabelEvidence.KEY
    if all(is_blank(cells).all() for cells in target_columns):
        return _LabelEvidence.TARGET_COLUMN
    return _LabelEvidence.LABELS


# Cells far from the table


def _remove_far_cells(data: bytes, source: str) -> tuple[bytes, list[str]]:
    """Return an xlsx file without the few cells that are far from its tables, and their addresses.

    calamine makes room for every cell up to the last, so they must go before it reads the file.
    """
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return data, []
    archive = zipfile.ZipFile(io.BytesIO(data))
    cleaned_files = {}
    addresses = []
    for name in archive.namelist():
        if not _SHEET_FILE.fullmatch(name):
            continue
        xml = archive.read(name)
        far_cells = _find_far_cells(xml, source)
        addresses += [(cell["column"] + cell["row"]).decode() for cell in far_cells]
        for cell in reversed(far_cells):  # from the end, so that the others' offsets hold
            xml = xml[: cell.start()] + xml[cell.end() :]
        if far_cells:
            cleaned_files[name] = xml
    if not cleaned_files:
        return data, []

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, cleaned_files.get(name) or archive.read(name))
    return buffer.getvalue(), addresses


def _find_far_cells(xml: bytes, source: str) -> list[re.Match[bytes]]:
    """Return the cells to remove from a sheet. If they are many, only check that it will fit."""
    row_numbers = np.array(_ROW_NUMBER.findall(xml), dtype=np.int64)
    if not _is_far(row_numbers).any() and not _THREE_LETTER_COLUMN.search(xml):
        return []  # the usual case, found without looking at each cell

    cells = list(_CELL.finditer(xml))
    rows = np.array([int(cell["row"]) for cell in cells], dtype=np.int64)
    columns = np.array([_column_number(cell["column"]) for cell in cells], dtype=np.int64)
    far = np.flatnonzero(_is_far(rows) | _is_far(columns))
    if len(far) > _MOST_FAR_CELLS or 2 * len(far) >= len(cells):
        n_bytes = _BYTES_PER_CELL * int(rows.max(initial=0) * columns.max(initial=0))
        memory.require(n_bytes, f"reading {source}", "delete the cells that are far from the table")
        return []
    return [cells[i] for i in far]


def _is_far(positions: Positions) -> Mask:
    """Return which row or column numbers lie beyond a wide gap that comes after most of them."""
    used = np.unique(positions)
    after_gaps = used[1:][np.diff(used) > _WIDE_GAP]
    if after_gaps.size:
        after_gaps = after_gaps[after_gaps > np.median(positions)]
    if not after_gaps.size:
        return np.zeros(len(positions), dtype=bool)
    return positions >= after_gaps.min()


def _column_number(letters: bytes) -> int:
    """Return 1 for A, 26 for Z, 27 for AA, and so on."""
    number = 0
    for letter in letters:
        number = 26 * number + (letter - ord("A") + 1)
    return number
