"""Say what each of a file's first records looks like: a title, a header, units or data.

Each guess is a named rule of `TopRecords`, and `layout` combines them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpuvol.runtime.arrays import Floats
from gpuvol.tables.reading import axes
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.reading.records import CellTypes, Record, is_empty
from gpuvol.tables.table import name_key


class TopRecords:
    """The first records that are not empty. Each rule says what the i-th of them looks like."""

    def __init__(self, all_records: Sequence[Record], width: int, options: ReadOptions) -> None:
        # Where each record stands among all of them, empty ones included.
        self.positions = [i for i, record in enumerate(all_records) if not is_empty(record)]
        self.records = [all_records[position] for position in self.positions]
        self.n_records = len(self.records)
        self.width = width
        self._is_label_file = bool(options.keys)
        self._known_names = {name_key(name) for name in options.known_names}
        self._known_levels = {
            name_key(level) for levels in options.expected.values() for level in levels
        }

        # The lower half is taken for data, and shows which columns hold numbers or dates.
        types = CellTypes.of(self.records, width)
        body = slice(self.n_records // 2, None)
        self._types = types
        self.is_value_column = types.is_value[body].sum(axis=0) > types.is_word[body].sum(axis=0)

        # In those columns, count each record's cells that look like names, and like values.
        # Dates over columns of numbers name them, as words would.
        is_number_column = types.is_number[body].mean(axis=0) > 0.5
        is_name = types.is_word | (types.is_date & is_number_column)
        self._n_names = is_name[:, self.is_value_column].sum(axis=1)
        self._n_values = (types.is_value & ~is_name)[:, self.is_value_column].sum(axis=1)

        self._n_filled = [sum(1 for cell in record if cell.strip()) for record in self.records]
        self._usual_n_filled = np.median(self._n_filled[body])

    def skip_while(self, rule: Callable[[int], bool], start: int, stop: int | None = None) -> int:
        """Return the first record from `start` on that breaks the rule, or else the stop."""
        stop = self.n_records if stop is None else min(stop, self.n_records)
        return next((i for i in range(start, stop) if not rule(i)), stop)

    def line(self, i: int) -> int:
        """Return a record's number in the file, counting from 1."""
        return self.positions[i] + 1

    def is_above_the_data(self, i: int) -> bool:
        has_names_over_values = bool(self._n_names[i] > self._n_values[i])
        return self.is_title(i) or self._is_short_text(i) or has_names_over_values

    def is_title(self, i: int) -> bool:
        """A title, or a "name, value" line, starts with a word and is nearly empty."""
        most_filled = 2 if self.width >= 5 else 1
        is_nearly_empty = self._n_filled[i] <= min(most_filled, self._usual_n_filled - 1)
        return bool(self._types.is_word[i, 0] and is_nearly_empty)

    def has_a_sign_of_a_header(self, i: int) -> bool:
        """A record that could pass for data may still show itself to be the header."""
        return (
            self._has_word_among(i, self._known_names)
            or self._counts_from_zero(i)
            or self._is_over_an_index(i)
            or self._is_one_name_short(i)
        )

    def has_a_known_level(self, i: int) -> bool:
        return self._has_word_among(i, self._known_levels)

    def is_units(self, i: int) -> bool:
        """A line of units has words where the values belong, and no category that a model knows."""
        return bool(self._n_names[i]) and self.has_no_values(i) and not self.has_a_known_level(i)

    def has_no_values(self, i: int) -> bool:
        """The record has two or more words or dashes, and nothing else where the values belong."""
        n_dashes = list(self.records[i]).count("-")
        return bool(not self._n_values[i] and self._n_names[i] + n_dashes > 1)

    def is_numeric_header(self, i: int) -> bool:
        """Years or wavelengths are numbers in order, which the rows below are nothing like.

        The signs, in turn, are years, a long run in order, even steps, and far-off values.
        """
        columns = np.flatnonzero(self._types.is_number[i] & self.is_value_column)
        if len(columns) < 2 or self.n_records < i + 3:
            return False
        candidate = self._numbers[i, columns]
        below = self._numbers[i + 1 :, columns]
        if not axes.is_monotonic(candidate):
            return False

        is_all_numbers = self._types.is_number[i].all()
        if axes.are_years(candidate) and (len(candidate) > 2 or not is_all_numbers):
            return axes.share_of_rows(below, axes.are_years) < 0.25
        if len(candidate) >= 8 and axes.share_of_rows(below, axes.is_monotonic) < 0.05:
            return True
        if len(candidate) >= 5 and axes.is_evenly_spaced(candidate):
            return axes.share_of_rows(below, axes.is_evenly_spaced) < 0.05
        is_far_off = axes.is_far_off(candidate, below)
        return bool(is_far_off.all() and len(below) >= 5 and (candidate >= 100).all())

    def is_below_the_header(self, i: int) -> bool:
        return self.is_units(i) or self.is_second_header(i)

    def is_second_header(self, i: int) -> bool:
        """Wavelengths or the like stand below the header. Skipping a row takes a plain sign.

        The signs, in turn, are the name of an axis, even steps, and far-off values with no name.
        """
        if not self.is_in_order(i) or self.has_a_known_level(i):
            return False
        if self._is_named_axis(i) or axes.is_axis(*self._numbers_and_body(i)):
            return True
        lacks_a_name = not self._types.is_word[i].any() and self._types.is_word[i + 1 :, 0].all()
        return bool(lacks_a_name and self.may_be_second_header(i))

    def may_be_second_header(self, i: int) -> bool:
        """Five or more numbers are in order, and most are far from those of the rows below."""
        if not self.is_in_order(i):
            return False
        candidate, body = self._numbers_and_body(i)
        if len(candidate) < 5 or len(body) < 3:
            return False
        return bool(axes.is_far_off(candidate, body).mean() > 0.5)

    def is_in_order(self, i: int) -> bool:
        """The record has three or more numbers that rise or fall, and is not the last.

        No line of a label file counts, as each one is about a row that was sent out.
        """
        if self._is_label_file or i >= self.n_records - 1:
            return False
        candidate, _ = self._numbers_and_body(i)
        return len(candidate) >= 3 and axes.is_monotonic(candidate)

    def _numbers_and_body(self, i: int) -> tuple[Floats, Floats]:
        """Return a record's (k,) numbers, and the (n, k) below them in the lower half."""
        columns = np.flatnonzero(self._types.is_number[i] & self.is_value_column)
        body_start = max(i + 1, self.n_records // 2)
        return self._numbers[i, columns], self._numbers[body_start:, columns]

    def _is_named_axis(self, i: int) -> bool:
        """A name such as NM may be a sample's, so the numbers must be unlike those below too."""
        if not any(axes.is_axis_name(cell) for cell in self.records[i]):
            return False
        candidate, body = self._numbers_and_body(i)
        if len(candidate) >= 8 and axes.share_of_rows(body, axes.is_monotonic) < 0.05:
            return True
        return bool(axes.is_far_off(candidate, body).all())

    def _is_short_text(self, i: int) -> bool:
        return len(self.records[i]) < self.width - 1 and bool(self._types.is_word[i].any())

    def _has_word_among(self, i: int, keys: set[str]) -> bool:
        cells = zip(self.records[i], self._types.is_word[i], strict=False)
        return any(is_word and name_key(cell) in keys for cell, is_word in cells)

    def _counts_from_zero(self, i: int) -> bool:
        """pandas names the columns of a matrix 0, 1, 2 and so on."""
        keys = [name_key(cell) for cell in self.records[i]]
        return self.width > 2 and keys == [str(number) for number in range(self.width)]

    def _is_over_an_index(self, i: int) -> bool:
        """pandas writes its index as a first column with no name."""
        first_is_unnamed = self.is_value_column[0] and not self.records[i][0].strip()
        return bool(first_is_unnamed and self._types.is_word[i, 1:].all())

    def _is_one_name_short(self, i: int) -> bool:
        """R writes no cell at all over its row names."""
        return len(self.records[i]) == self.width - 1 and bool(self._types.is_word[i, :-1].all())

    @cached_property
    def _numbers(self) -> Floats:
        return self._types.to_numbers()
