"""Find the header and the first row of data among a sheet's or a text file's first records."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpuvol.runtime.arrays import Floats, Mask
from gpuvol.tables.cells import dates, numbers
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.files.reading import Reading
from gpuvol.tables.table import Cells, default_names, is_default_name, name_key, unique_names

SAMPLE_RECORDS = 200
_MOST_TITLE_RECORDS = 50

Record = Sequence[str]


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    first_data: int  # a place among the records, empty ones included
    notes: tuple[str, ...] = ()
    has_row_names: bool = False
    # What format version 1 made of the same records, where that differs.
    earlier_names: tuple[str, ...] | None = None
    earlier_shift: int = 0  # a row's number then, less its number now


def is_empty(record: Record) -> bool:
    text = "".join(record).strip().strip("\x1a")
    return not text or (len(record) == 1 and text.startswith("```"))


def usual_width(records: Sequence[Record]) -> int:
    widths = np.bincount([len(record) for record in records if not is_empty(record)], minlength=1)
    return len(widths) - 1 - int(widths[::-1].argmax())  # the wider, on a tie


def gist(record: Record) -> str:
    return " ".join(" ".join(record).split())[:50]


class Grid(NamedTuple):
    """Records padded to one width, and which of their cells are of each sort."""

    cells: Cells
    numbers: Mask
    dates: Mask
    words: Mask

    @classmethod
    def of(cls, records: Sequence[Record], width: int) -> "Grid":
        texts = [cell[:100] for record in records for cell in (*record, *[""] * width)[:width]]
        cells = pa.array(texts, pa.string())
        is_number, is_date = np.asarray(numbers.reads_as_number(cells)), np.zeros(len(cells), bool)
        is_word, others = np.zeros_like(is_date), cells.filter(~is_number)
        is_date[~is_number] = np.asarray(dates.reads_as_date(others))
        is_word[~is_number] = ~is_blank(others, ("none", "inf", "-inf"))
        masks = is_number, is_date, is_word & ~is_date
        return cls(cells, *(mask.reshape(-1, width) for mask in masks))

    @property
    def values(self) -> Mask:
        return self.numbers | self.dates


class _Top:
    """The first records that are not empty. Each rule says what record i looks like."""

    def __init__(self, records: Sequence[Record], width: int, reading: Reading) -> None:
        self.records, self.width = records, width
        self.known = set(map(name_key, reading.known_names))
        self._levels = {name_key(own) for levels in reading.expected.values() for own in levels}
        self.grid = grid = Grid.of(records, width)
        body = slice(len(records) // 2, None)
        self.numeric = grid.values[body].sum(axis=0) > grid.words[body].sum(axis=0)
        # Dates over columns of numbers name them, as words would.
        names = grid.words | (grid.dates & (grid.numbers[body].mean(axis=0) > 0.5))
        self.n_words = names[:, self.numeric].sum(axis=1)
        self.n_values = (grid.values & ~names)[:, self.numeric].sum(axis=1)
        self.n_filled = [sum(bool(cell.strip()) for cell in record) for record in records]
        self.usually_filled = np.median(self.n_filled[body])

    def is_title(self, i: int) -> bool:
        """Or a "name, value" line: it starts with a word, and is nearly empty."""
        most = min(max(1, min(2, (self.width - 1) // 2)), self.usually_filled - 1)
        return bool(self.grid.words[i, 0] and self.n_filled[i] <= most)

    def is_short_text(self, i: int) -> bool:
        return len(self.records[i]) < self.width - 1 and bool(self.grid.words[i].any())

    def has_words_over_numbers(self, i: int) -> bool:
        return bool(self.n_words[i] > self.n_values[i])

    def has_a_known_name(self, i: int) -> bool:
        pairs = zip(self.records[i], self.grid.words[i], strict=False)
        return any(is_word and name_key(cell) in self.known for cell, is_word in pairs)

    def has_a_known_level(self, i: int) -> bool:
        pairs = zip(self.records[i], self.grid.words[i], strict=False)
        return any(is_word and name_key(cell) in self._levels for cell, is_word in pairs)

    def counts_from_zero(self, i: int) -> bool:
        """As pandas names the columns of a matrix."""
        counted = list(map(str, range(self.width)))
        return self.width > 2 and list(map(name_key, self.records[i])) == counted

    def is_over_an_index(self, i: int) -> bool:
        is_unnamed = self.numeric[0] and not self.records[i][0].strip()
        return bool(is_unnamed and self.grid.words[i, 1:].all())

    def is_one_name_short(self, i: int) -> bool:
        return len(self.records[i]) == self.width - 1 and bool(self.grid.words[i, :-1].all())

    def is_a_scale(self, i: int) -> bool:
        """Years or wavelengths: numbers in order, which the rows below are nothing like."""
        places = np.flatnonzero(self.grid.numbers[i] & self.numeric)
        if len(places) < 2 or len(self.records) < i + 3:
            return False
        own, below = self._numbers[i, places], self._numbers[i + 1 :, places]
        if not _in_order(own):
            return False
        if _are_years(own) and (len(own) > 2 or not self.grid.numbers[i].all()):
            return bool(np.mean(list(map(_are_years, below))) < 0.25)
        if len(own) >= 8 and np.mean(list(map(_in_order, below))) < 0.05:
            return True
        if len(own) >= 5 and _evenly_spaced(own):
            return bool(np.mean(list(map(_evenly_spaced, below))) < 0.05)
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        far_off = np.maximum(own - high, low - own) > 3 * (high - low)
        return bool(far_off.all() and len(below) >= 5 and (own >= 100).all())

    def is_units(self, i: int) -> bool:
        return bool(self.n_words[i]) and self.has_no_values(i) and not self.has_a_known_level(i)

    def has_no_values(self, i: int) -> bool:
        return bool(not self.n_values[i] and self.n_words[i] + list(self.records[i]).count("-") > 1)

    @cached_property
    def _numbers(self) -> Floats:
        mark = numbers.clue_in(self.grid.cells).mark or "."
        return numbers.parse(self.grid.cells, mark).reshape(-1, self.width)


def _in_order(values: Floats) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _evenly_spaced(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def _are_years(values: Floats) -> bool:
    return bool(((values >= 1800) & (values <= 2100) & (values == np.floor(values))).all())


def find_layout(records: Sequence[Record], reading: Reading) -> Layout:
    """`reading.header` is the user's word: a record counted from 1, or 0 for none."""
    width, header = usual_width(records), reading.header
    if header == 0:
        return Layout(default_names(width), 0)
    if header:
        if header > len(records):
            raise ValueError(f"--header {header} is past the start of the file; give a lower line")
        return _with_header(records[header - 1], records, header, width, [], 0)
    places = [place for place, record in enumerate(records) if not is_empty(record)]
    top = _Top([records[place] for place in places], width, reading)
    found, first = _as_expected(top, reading.expected) or _header_and_first_row(top)
    may_be_scale = found is None and first < len(places) and not reading.expected
    is_scale = may_be_scale and top.is_a_scale(first)
    if is_scale:
        found, first = first, _first_that_is_not(top.is_units, first + 1, len(places))
    notes = [
        f"skipped line {places[i] + 1}, which is not data: {gist(top.records[i])!r}"
        for i in range(first)
        if i != found
    ]
    # Empty rows straight below the header count as skipped rows of the table.
    first_data = [*places, len(records)][first] if found is None else places[first - 1] + 1
    if found is None:
        notes.append(f"found no header, so the columns are c1 to c{width} (see --header)")
        return Layout(default_names(width), first_data, tuple(notes))
    if is_scale:
        notes.append(f"took the numbers on line {places[found] + 1} for names (see --header)")
        names, earlier = _names(top.records[found], width), default_names(width)
        return Layout(names, first_data, tuple(notes), False, earlier, first - found)
    # Version 1 took first rows of dashes for units.
    shift = first - _first_that_is_not(top.has_no_values, first, len(places))
    if shift:
        notes.append(f"line {places[first] + 1} has dashes for numbers, and is read as data")
    return _with_header(top.records[found], records, first_data, width, notes, shift)


def _as_expected(top: _Top, names: Collection[str]) -> tuple[int | None, int] | None:
    """A model knows its pool's header, even one of numbers, and knows a row by its levels."""
    if not names:
        return None
    wanted, n_records = set(map(name_key, names)), len(top.records)
    for i, record in enumerate(top.records[:_MOST_TITLE_RECORDS]):
        if wanted <= set(map(name_key, unique_names(record))) and wanted & set(
            map(name_key, record)
        ):
            return i, _first_that_is_not(top.is_units, i + 1, n_records)
    return (None, 0) if all(map(is_default_name, names)) and top.has_a_known_level(0) else None


def _header_and_first_row(top: _Top) -> tuple[int | None, int]:
    def is_no_data(i: int) -> bool:
        return top.is_title(i) or top.is_short_text(i) or top.has_words_over_numbers(i)

    records = top.records
    end = _first_that_is_not(is_no_data, 0, min(len(records), _MOST_TITLE_RECORDS))
    candidates = [i for i in range(end) if not top.is_title(i) and 2 * len(records[i]) > top.width]
    if not candidates and end < len(records):
        rules = (
            top.has_a_known_name,
            top.counts_from_zero,
            top.is_over_an_index,
            top.is_one_name_short,
        )
        if not top.numeric.any() or any(rule(end) for rule in rules):
            candidates = [end]
    if not candidates:
        return None, end
    header = max(candidates, key=lambda i: len({cell.strip() for cell in records[i]} - {""}))
    return header, _first_that_is_not(top.is_units, header + 1, len(records))


def _first_that_is_not(rule: Callable[[int], bool], start: int, stop: int) -> int:
    return next((i for i in range(start, stop) if not rule(i)), stop)


def _with_header(
    header: Record, records: Sequence[Record], first: int, width: int, notes: list[str], shift: int
) -> Layout:
    names = _names(header, width)
    if not _has_row_names(header, [own for own in records[first:] if len(own) == width], width):
        return Layout(names, first, tuple(notes), earlier_shift=shift)
    notes.append("the header is one name short, so the first column holds row names")
    return Layout(_names(["", *header], width), first, tuple(notes), True, names, shift)


def _has_row_names(header: Record, rows: Sequence[Record], width: int) -> bool:
    """As R writes a table. An empty last column is only a separator at the end of each line."""
    is_short = len(header) == width - 1 and any(row[-1].strip() for row in rows)
    return is_short and len({row[0] for row in rows}) == len(rows)


def _names(record: Record, width: int) -> tuple[str, ...]:
    names = list(record)
    while len(names) > width and not names[-1].strip():
        names.pop()
    return unique_names(names + [""] * (width - len(names)))
