"""Read a table's columns as numbers, vectors or categories.

`Columns` ties the parsers of this folder together. It chooses one by a column's form, settles
the decimal mark and the order of dates, and words the error for a cell that cannot be read.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpuvol.runtime.arrays import NO_ROWS, Floats, Mask, Positions, precision_of
from gpuvol.runtime.flags import cures, flag
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells import bounds, dates, numbers, quantities, times, vectors
from gpuvol.tables.cells.blanks import BLANKS_AMONG_NUMBERS, is_blank, is_usual_blank
from gpuvol.tables.cells.categories import Spellings
from gpuvol.tables.cells.forms import NUMBER, Form, guess_form
from gpuvol.tables.table import (
    Cells,
    Table,
    as_text,
    is_numeric,
    is_text,
    parse_distinct,
    sample_of,
)

# A parsed column: (n,) numbers, (n, width) vectors, or categories.
Parsed: TypeAlias = NDArray[Any] | Spellings

_LONGEST_QUOTE = 60  # characters of a cell in a message


class Columns:
    """Reads the columns of one table, and remembers what it assumed about each.

    `pool_marks` has the decimal mark that each column had in a model's pool. Where a method takes
    `advice`, that ends its error message, and tells the user what to do about a bad cell.
    """

    def __init__(self, table: Table, pool_marks: Mapping[str, str] | None = None) -> None:
        self.table = table
        self.remarks: dict[str, list[str]] = defaultdict(list)  # what reading had to assume
        self._whole_table = table.taken_from or table  # which shows how a column is written
        self._marks = numbers.DecimalMarks(self._whole_table, pool_marks)
        self._blanks = (*table.spelling.blanks, *BLANKS_AMONG_NUMBERS)
        self._forms: dict[str, Form] = {}
        self._date_orders: dict[str, str] = {}
        self._symbols: dict[str, tuple[str, ...]] = {}
        # These columns were parsed, and had more than plain numbers such as -1.5e3.
        self._not_plain: set[str] = set()

    # Facts about a column

    def form(self, name: str) -> Form:
        """Return the form that a column's cells suggest."""
        if name not in self._forms:
            self._forms[name] = guess_form(self._whole_table[name], self._blanks)
        return self._forms[name]

    def form_as_read(self, name: str, form: Form) -> Form:
        """Return `form` with what reading settled: the date order, decimal mark and signs."""
        if form.kind == "date":
            order = self._date_orders.get(name) or self.table.spelling.dates or ""
            return replace(form, dates=order)
        if form.kind not in ("number", "quantity"):
            return form
        cells = self._whole_table[name]
        if not is_text(cells):
            return replace(form, percent=False)
        if form.kind == "quantity":
            cells = _sample_without_units(cells)
        decimal = self._marks.mark_to_store(name, cells)
        percent = self.has_percent_signs(name)
        return replace(form, decimal=decimal, percent=percent, symbols=self.symbols(name))

    def symbols(self, name: str) -> tuple[str, ...]:
        """Return the currencies, and units such as MPa, in a column that has been read."""
        if name not in self._not_plain:
            return ()
        if name not in self._symbols:
            self._symbols[name] = quantities.symbols_in(as_text(self.table[name]))
        return self._symbols[name]

    def has_percent_signs(self, name: str) -> bool | None:
        """Return whether a column that has been read has % signs, or None if only some cells do."""
        if name not in self._not_plain:
            return False
        cells = as_text(self.table[name])
        if not pc.any(pc.match_substring(cells, "%")).as_py():  # This is far quicker than a regex.
            return False
        nonzero = cells.filter(pc.match_substring_regex(cells, "[1-9]"))
        has_sign = pc.match_substring(nonzero, "%")
        if not pc.any(has_sign).as_py():
            return False
        return True if pc.all(has_sign).as_py() else None

    def precision(self, name: str) -> float:
        """Return the relative rounding of floats below 64 bits, and 0 for any other column."""
        arrow_type = self.table[name].type
        if vectors.is_numeric_list(arrow_type):
            arrow_type = arrow_type.value_type
        if not pa.types.is_floating(arrow_type):
            return 0.0
        return precision_of(np.dtype(f"f{arrow_type.bit_width // 8}"))

    def is_all_blank(self, name: str) -> bool:
        cells = self.table[name]
        if not is_text(cells):
            return bool(pc.all(pc.is_null(cells, nan_is_null=True)).as_py())
        starts_with_a_number = numbers.all_plain(cells[:1])  # which spares a look at the rest
        return not starts_with_a_number and bool(is_blank(cells).all())

    def text_at(self, name: str, row: int) -> str:
        """Return the beginning of a cell's text, to quote in a message."""
        return str(as_text(self.table[name].slice(row, 1))[0].as_py())[:_LONGEST_QUOTE]

    # Reading

    def read(self, name: str, form: Form, advice: str) -> Parsed:
        """Parse a column of any kind, with NaN for a blank. Raise at a cell that cannot be read.

        Among numbers, a bound such as <0.4 is read as its limit.
        """
        cells = self.table[name]
        if form.kind == "category":
            return Spellings.of(cells, self.table.spelling.blanks)
        if form.kind == "vector":
            return self._read_vectors(name, form.width, advice)
        if is_text(cells) or self.is_all_blank(name) or _type_suits_form(cells.type, form):
            return self.strict_values(name, form, advice, take_limits=True)
        if pa.types.is_duration(cells.type):  # where the pool had text such as "45 min"
            days_per_unit = times.to_days(f"1 {form.unit}")
            if np.isfinite(days_per_unit):
                return self.values(name) / days_per_unit
        filled_rows = np.flatnonzero(pc.is_valid(cells))
        raise self._unreadable_error(name, _describe_form(form), filled_rows, advice)

    def values(self, name: str, form: Form = NUMBER) -> Floats:
        """Return a column's (n,) values, with NaN for a blank or a cell that cannot be read."""
        cells = self.table[name]
        if pa.types.is_temporal(cells.type):
            return dates.temporal_to_days(cells)
        if is_numeric(cells.type):
            values = numbers.to_floats(cells)
        else:
            values = self._parse_text(name, as_text(cells), form)
        blank_numbers = self.table.spelling.blank_numbers
        if blank_numbers:
            values = np.where(np.isin(values, blank_numbers), np.nan, values)
        return values

    def strict_values(
        self, name: str, form: Form, advice: str, *, take_limits: bool = False
    ) -> Floats:
        """Return a column's (n,) values, with NaN for a blank. Raise at any other bad cell."""
        values = self.values(name, form)
        unreadable = self.strays(name, values)
        if unreadable.size and take_limits and form.kind in ("number", "quantity"):
            values[unreadable] = self._read_limits(name, form, unreadable)
            unreadable = unreadable[~np.isfinite(values[unreadable])]
        # Only dates have a first year. Designs of format version 1 have none, and they took
        # placeholders for real dates.
        if form.first_year:
            placeholders = self._find_placeholder_dates(name)
            if placeholders.size:
                values[placeholders] = np.nan
                unreadable = np.setdiff1d(unreadable, placeholders)
        if unreadable.size:
            raise self._unreadable_error(name, _describe_form(form), unreadable, advice)

        if name in self._marks.remarks:
            self.remarks[name].append(self._marks.remarks[name])
        self.remarks[name] += self.query_signs(name, form, values)
        if np.isfinite(values).all():
            return values
        return np.where(np.isinf(values), np.nan, values)  # the user has called infinity a blank

    def strays(self, name: str, values: Floats) -> Positions:
        """Return the rows that have no finite value in `values` and yet are not blank."""
        rows = np.flatnonzero(~np.isfinite(values))
        if not rows.size:
            return rows
        texts = pc.fill_null(as_text(self.table[name].take(rows)), "")
        if is_usual_blank(texts).all():
            return NO_ROWS
        are_blank = parse_distinct(texts, self._is_blank_text) == 1
        return rows[~are_blank]

    def query_signs(self, name: str, form: Form, values: Floats) -> list[str]:
        """Remark on mixed currencies, prefixes and % signs. Raise if a % sign upsets the scale."""
        if name not in self._not_plain:
            return []
        cells = as_text(self.table[name])
        remarks = quantities.remarks_on_symbols(self.symbols(name), in_pool=form.symbols)
        mixed = numbers.find_mixed_percentages(cells, values)
        if mixed is not None:
            row = mixed.example_row
            example = f"{self.table.describe_row(row)} has {self.text_at(name, row)!r}"
            remark = f"only some cells have a % sign, which divides by 100: {example}"
            if not mixed.sizes_agree:
                column = self._describe_column(name)
                raise ValueError(f"in {column}, {remark}; give it to all or none")
            remarks.append(remark)
        return remarks

    def _parse_text(self, name: str, cells: Cells, form: Form) -> Floats:
        """Call the parser for the form's kind."""
        if form.kind == "date":
            choose_order = partial(self._choose_date_order, name, form.dates)
            return dates.parse(cells, choose_order, form.first_year, form.unit)
        if form.kind == "time":
            return parse_distinct(cells, partial(_parse_times, unit=form.unit))

        whole_column = self._whole_table[name]
        if form.kind == "quantity":
            mark = self._marks.mark_for(name, _sample_without_units(whole_column))
            self._not_plain.add(name)
            return parse_distinct(cells, partial(quantities.parse, unit=form.unit, decimal=mark))

        mark = self._marks.mark_for(name, whole_column) if is_text(whole_column) else "."
        if mark == ".":
            values = numbers.parse_plain_or_blank(cells)
            if values is not None:
                return values
        self._not_plain.add(name)
        return numbers.parse(cells, mark)

    def _read_limits(self, name: str, form: Form, rows: Positions) -> Floats:
        """Return the limit of each bound in these rows, and NaN for any other cell.

        A bound with no number is an error, since a blank would put it at the column's mean.
        """
        cells = as_text(self.table[name].take(rows))
        are_bounds = bounds.is_bound(cells)
        if not are_bounds.any():
            return np.full(len(rows), np.nan)
        limits = bounds.with_limits(cells, are_bounds)
        without_limit = rows[np.asarray(pc.equal(limits, ""))]
        if without_limit.size:
            advice = cures(
                "it lies beyond a limit that it does not give, so write that limit, as in <0.5",
                f"call it a blank with {flag('--na')} only if it means not measured",
            )
            raise self._unreadable_error(name, _describe_form(form), without_limit, advice)
        count = counted(int(are_bounds.sum()), "cell")
        example = self.text_at(name, rows[are_bounds][0])
        self.remarks[name].append(f"{count} like {example!r} read as the limit itself")
        return self._parse_text(name, limits, form)

    def _choose_date_order(self, name: str, pool_order: str, clue: dates.OrderClue) -> str:
        """Return "dmy" or "mdy", by the --dates flag, or else the cells, or else the pool."""
        order = self.table.spelling.dates or clue.order
        self._date_orders[name] = order
        if order:
            return order
        cell = clue.ambiguous_cell
        if not cell:
            return pool_order or "mdy"  # either order gives the same values
        if not pool_order:
            advice = cures(
                f"settle it with {flag('--dates dmy')} or {flag('--dates mdy')}",
                "write dates as 2024-02-01",
            )
            raise ValueError(
                f"{cell!r} in {self._describe_column(name)} may have the day or the month first; "
                f"{advice}"
            )
        first = "day" if pool_order == "dmy" else "month"
        self.remarks[name].append(f"read {cell!r} with the {first} first, as in the pool")
        return pool_order

    def _find_placeholder_dates(self, name: str) -> Positions:
        """Return the rows with dates such as 9999-12-31, and remark that they count as blank."""
        cells = self.table[name]
        if not pa.types.is_temporal(cells.type):
            cells = as_text(cells)
        rows = np.flatnonzero(dates.is_placeholder(cells))
        if rows.size:
            example = f"{counted(len(rows), 'cell')} like {self.text_at(name, rows[0])!r}"
            self.remarks[name].append(f"{example} taken for no date, and so as blank")
        return rows

    def _is_blank_text(self, texts: Cells) -> Mask:
        """Return which texts are blank, or a number such as -999 that stands for a blank."""
        is_blank_word = is_blank(texts, self._blanks)
        blank_numbers = self.table.spelling.blank_numbers
        if not blank_numbers:
            return is_blank_word
        by_either_mark = [numbers.parse(texts, mark) for mark in ".,"]
        return is_blank_word | np.isin(by_either_mark, blank_numbers).any(axis=0)

    def _read_vectors(self, name: str, width: int, advice: str) -> NDArray[Any]:
        """Return a column of vectors as an (n, width) array, with rows of NaN for blanks."""
        cells = self.table[name]
        expected = f"lists of {width} numbers"
        if is_text(cells):
            cells = pc.if_else(is_blank(cells, self._blanks), None, cells)
        elif not (vectors.is_numeric_list(cells.type) or pa.types.is_null(cells.type)):
            raise self._unreadable_error(name, expected, np.arange(len(cells)), advice)

        lists = vectors.as_lists(cells)
        wrong_length = np.flatnonzero(~np.isin(vectors.lengths(lists), (0, width)))
        if wrong_length.size:
            raise self._unreadable_error(name, expected, wrong_length, advice)
        try:
            return vectors.as_matrix(lists, width)
        except pa.ArrowInvalid:  # some entry is not a number
            entries = pc.list_flatten(lists)
            is_bad = pc.invert(pc.match_substring_regex(entries, f"^{vectors.ENTRY}$"))
            rows = np.unique(pc.list_parent_indices(lists).filter(is_bad))
            if entries.filter(is_bad)[:1].to_pylist() == ["..."]:
                advice = "NumPy shortened them with '...', so save the vectors as Parquet or JSON"
            raise self._unreadable_error(name, expected, rows, advice) from None

    # Messages

    def _unreadable_error(
        self, name: str, expected: str, rows: Positions, advice: str
    ) -> ValueError:
        """Return an error that quotes the first of the bad `rows`, and counts the others."""
        others = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        example = f"{self.table.describe_row(rows[0])} has {self.text_at(name, rows[0])!r}"
        return ValueError(
            f"{self._describe_column(name)} should hold {expected}, but {example}{others}; {advice}"
        )

    def _describe_column(self, name: str) -> str:
        return f"column {name!r} of {self.table.source}"


def _describe_form(form: Form) -> str:
    if form.kind != "quantity":
        return f"{form.kind}s"
    return f"quantities in {form.unit}" if form.unit else "quantities"


def _sample_without_units(cells: Cells) -> Cells:
    """Return the numbers in a sample of quantities, as text that shows their decimal mark."""
    return quantities.split(bounds.without_signs(as_text(sample_of(cells)))).numbers


def _type_suits_form(arrow_type: pa.DataType, form: Form) -> bool:
    """Return whether a column of this type can hold the form's kind of values."""
    if pa.types.is_time(arrow_type) or pa.types.is_duration(arrow_type):
        return form.kind == "time"
    if pa.types.is_temporal(arrow_type):
        return form.kind == "date"
    if is_numeric(arrow_type):
        return form.kind in ("number", "quantity")
    return True  # any other type is read as text


def _parse_times(cells: Cells, unit: str) -> list[float]:
    return [times.to_days(text, unit) for text in cells.to_pylist()]
