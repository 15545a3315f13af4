"""Read lists of rows that cannot be labelled: as text, or from a file."""

import re
from pathlib import Path

import numpy as np

from gpuvol.rounds.journal import Journal
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.flags import flag

_ROW_OR_RANGE = re.compile(r"(\d+)(?:-(\d+))?")
_LIST_OF_ROWS = re.compile(r"[\s,]*(\d+(-\d+)?([\s,]+|$))*")
# This finds any other character, or a dash that does not stand between two numbers.
_NOT_IN_A_LIST = re.compile(r"[^0-9, \t\r\n-]|(?<!\d)-|-(?!\d)")


def read_row_list(text_or_path: str, n_rows: int, journal: Journal) -> Positions | None:
    """Read numbers and ranges such as 10-19, or a file of those. None for any other file."""
    text = text_or_path
    is_path = not _LIST_OF_ROWS.fullmatch(text_or_path)
    if is_path:
        text = _read_text(Path(text_or_path))
    if _NOT_IN_A_LIST.search(text):
        return None
    if is_path:
        text = _without_header_and_index(text, Path(text_or_path), journal)

    parts = [NO_ROWS]
    for match in _ROW_OR_RANGE.finditer(text):
        first = int(match[1])
        last = int(match[2] or first)
        if not first <= last < n_rows:
            raise ValueError(
                f"{flag('--exclude')} has {match[0]}, but the rows run from 0 to {n_rows - 1}; "
                "give them as in the column 'row'"
            )
        parts.append(np.arange(first, last + 1))
    return np.concatenate(parts)


def _read_text(path: Path) -> str:
    data = path.read_bytes()
    is_utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    return data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")


def _without_header_and_index(text: str, path: Path, journal: Journal) -> str:
    """Take off what pandas adds to a list of numbers: an index beside it, and 0 as its header."""
    records = [
        re.split(r"\s*[,\t ]\s*", line.rstrip()) for line in text.splitlines() if line.strip()
    ]
    if len(records) > 1 and all(len(record) == 2 for record in records):
        first_column = [record[0] for record in records]
        has_header = not first_column[0]
        counting = [str(number) for number in range(len(records) + 1)]
        is_index = has_header or first_column in (counting[:-1], counting[1:])
        if is_index:
            journal.note(f"{path}: took its first column for an index, and its second for the rows")
            data_records = records[1:] if has_header else records
            return " ".join(record[1] for record in data_records)
    is_table = path.suffix.lower() in (".csv", ".tsv")
    if is_table and len(records) > 1 and records[0] == ["0"] and records[1] != ["1"]:
        journal.note(
            f"{path}: the 0 on its first line may be a header, but row 0 is excluded too; "
            "under the header 'row' there is no doubt"
        )
    return text
