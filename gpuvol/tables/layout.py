"""Find the header and the first row of data among a sheet's or a text file's first records."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gpuvol.runtime.arrays import Mask
from gpuvol.tables import dates, numbers
from gpuvol.tables.columns import is_blank
from gpuvol.tables.table import default_names, name_key, unique_names

SAMPLE_RECORDS = 200
_MOST_TITLE_RECORDS = 50

Record = Sequence[str]


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    first_data: int  # a place among the records, empty ones included
    notes: tuple[str, ...]


def is_empty(record: Record) -> bool:
    text = "".join(record).strip().strip("\x1a")
    return not text or (len(record) == 1 and text.startswith("```"))


def usual_width(records: Sequence[Record]) -> int:
    widths = np.bincount([len(record) for record in records if not is_empty(record)], minlength=1)
    return len(widths) - 1 - int(widths[::-1].argmax())  # the wider, on a tie


def value_mask(records: Sequence[Record], width: int) -> tuple[Mask, Mask]:
    """Which cells are numbers or dates, and which are other text."""
    cells = pa.array([cell for r in records for cell in (*r, *[""] * width)[:width]], pa.string())
    values = np.asarray(numbers.reads_as_number(cells)) | np.asarray(dates.reads_as_date(cells))
    words = ~values & ~is_blank(cells, ("none", "inf", "-inf"))
    return values.reshape(-1, width), words.reshape(-1, width)


def find_layout(records: Sequence[Record], header: int | None, known: Sequence[str]) -> Layout:
    """`header` is the user's word: a record counted from 1, or 0 for none.

    `known` lists names that the user has given for columns.
    """
    places = [place for place, record in enumerate(records) if not is_empty(record)]
    width = usual_width(records)
    if header:
        if header > len(records):
            raise ValueError(f"--header {header} is past the start of the file; give a lower line")
        return Layout(_names(records[header - 1], width), header, ())
    if header == 0:
        return Layout(default_names(width), 0, ())
    filled = [records[place] for place in places]
    top, first = _top_of_table(filled, width, known)
    notes = [
        f"skipped line {places[index] + 1}, which is not data: {_gist(filled[index])!r}"
        for index in range(first)
        if index != top
    ]
    if top is None:
        notes.append(f"found no header, so the columns are c1 to c{width}")
    names = default_names(width) if top is None else _names(filled[top], width)
    return Layout(names, places[first] if first < len(places) else len(records), tuple(notes))


def _top_of_table(
    records: Sequence[Record], width: int, known: Sequence[str]
) -> tuple[int | None, int]:
    """The header, if any, and the first record of data."""
    values, words = value_mask(records, width)
    body = slice(len(records) // 2, None)
    numeric = values[body].sum(axis=0) > words[body].sum(axis=0)
    n_values, n_words = values[:, numeric].sum(axis=1), words[:, numeric].sum(axis=1)
    n_filled = np.array([sum(bool(cell.strip()) for cell in record) for record in records])
    # A title, or a "name, value" line: it starts with a word, and is nearly empty.
    most = min(max(1, min(2, (width - 1) // 2)), np.median(n_filled[body]) - 1)
    is_title = words[:, 0] & (n_filled <= most)
    is_short = np.array([len(record) < width - 1 for record in records]) & words.any(axis=1)
    not_data = is_title | is_short | (n_words > n_values)
    keys = {name_key(name) for name in known}
    end = int(np.append(not_data[:_MOST_TITLE_RECORDS], False).argmin())
    candidates = [i for i in range(end) if not is_title[i] and 2 * len(records[i]) > width]
    if not candidates and end < len(records):
        cells = [name_key(cell) for cell in records[end]]
        named = any(
            cell in keys and is_word for cell, is_word in zip(cells, words[end], strict=False)
        )
        counts_up = width > 2 and cells == list(map(str, range(width)))  # as pandas writes
        over_an_index = numeric[0] and not cells[0] and words[end, 1:].all()
        if named or counts_up or over_an_index or not numeric.any():
            candidates = [end]
    if not candidates:
        return None, end
    top = max(candidates, key=lambda i: len({cell.strip() for cell in records[i]} - {""}))

    def is_units(i: int) -> bool:
        return bool(not n_values[i] and n_words[i] + list(records[i]).count("-") > 1)

    below = range(top + 1, len(records))
    return top, next((i for i in below if not is_units(i)), len(records))


def _names(record: Record, width: int) -> tuple[str, ...]:
    names = list(record)
    while len(names) > width and not names[-1].strip():
        names.pop()
    return unique_names(names + [""] * (width - len(names)))


def _gist(record: Record) -> str:
    return " ".join(" ".join(record).split())[:50]
