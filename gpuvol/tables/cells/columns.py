"""Read a table's columns as numbers, vectors or spellings."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Floats, Mask, Positions, precision_of
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells import dates, numbers, quantities, times, vectors
from gpuvol.tables.cells.blanks import BLANKS_AMONG_NUMBERS, is_blank
from gpuvol.tables.cells.categories import Spellings
from gpuvol.tables.cells.forms import NUMBER, Form, form_of
from gpuvol.tables.table import Cells, Table, as_text, by_spelling, is_numeric, is_text, sample_of

Parsed: TypeAlias = NDArray[Any] | Spellings


def _wanted(form: Form) -> str:
    if form.kind != "quantity":
        return f"{form.kind}s"
    return f"quantities in {form.unit}" if form.unit else "quantities"


def _suits(kind: pa.DataType, form: Form) -> bool:
    """Whether a typed column holds what the form is for. Any other is read as text."""
    if pa.types.is_temporal(kind):
        is_time = pa.types.is_time(kind) or pa.types.is_duration(kind)
        return form.kind == ("time" if is_time else "date")
    return not is_numeric(kind) or form.kind in ("number", "quantity")


class Columns:
    def __init__(self, table: Table, marks_in_pool: Mapping[str, str] | None = None) -> None:
        self.table, self._whole = table, table.taken_from or table
        self.marks = numbers.DecimalMarks(self._whole, marks_in_pool)
        self._orders: dict[str, str] = {}
        self.remarks: dict[str, list[str]] = defaultdict(list)  # what `read` has had to assume
        self._blanks = (*table.spelling.blanks, *BLANKS_AMONG_NUMBERS)
        self._forms: dict[str, Form] = {}
        self._not_plain: set[str] = set()

    def form(self, name: str) -> Form:
        if name not in self._forms:
            self._forms[name] = form_of(self._whole[name], self._blanks)
        return self._forms[name]

    def as_read(self, name: str, form: Form) -> Form:
        """With all that reading the column has settled."""
        if form.kind == "date":
            return replace(form, dates=self._orders.get(name) or self.table.spelling.dates or "")
        if form.kind not in ("number", "quantity"):
            return form
        if not is_text(cells := self._whole[name]):
            return replace(form, percent=False)
        cells = cells if form.kind == "number" else quantities.split(sample_of(cells))[0]
        return replace(form, decimal=self.marks.settled(name, cells), percent=self.is_percent(name))

    def is_percent(self, name: str) -> bool | None:
        """Of a column of numbers that has been read. None if only some cells have the sign."""
        if name not in self._not_plain:
            return False
        cells = as_text(self.table[name])
        signs = pc.match_substring(cells.filter(pc.match_substring_regex(cells, "[1-9]")), "%")
        return bool(pc.any(signs).as_py()) and (pc.all(signs).as_py() or None)

    def precision(self, name: str) -> float:
        kind = self.table[name].type
        kind = kind.value_type if vectors.is_list(kind) else kind
        is_float = pa.types.is_floating(kind)
        return precision_of(np.dtype(f"f{kind.bit_width // 8}")) if is_float else 0.0

    def is_void(self, name: str) -> bool:
        cells = self.table[name]
        if not is_text(cells):
            return bool(pc.all(pc.is_null(cells, nan_is_null=True)).as_py())
        return not numbers.all_plain(cells[:1]) and bool(is_blank(cells).all())

    def read(self, name: str, form: Form, cure: str) -> Parsed:
        """NaN for a blank. Anything else that cannot be read is an error."""
        if form.kind == "category":
            return Spellings.of(self.table[name], self.table.spelling.blanks)
        if form.kind == "vector":
            return self._vectors(name, form.width, cure)
        kind = self.table[name].type
        if is_text(self.table[name]) or self.is_void(name) or _suits(kind, form):
            return self.strict_values(name, form, cure)
        if pa.types.is_duration(kind) and np.isfinite(size := times.days(f"1 {form.unit}", "")):
            return self.values(name) / size
        raise self._stray(name, _wanted(form), np.flatnonzero(pc.is_valid(self.table[name])), cure)

    def values(self, name: str, form: Form = NUMBER) -> Floats:
        """NaN for a blank, and for anything else that cannot be read."""
        cells = self.table[name]
        if pa.types.is_temporal(cells.type):
            return dates.typed_days(cells)
        if is_numeric(cells.type):
            values = numbers.to_floats(cells)
        else:
            values = self._parsed(name, as_text(cells), form)
        if codes := self.table.spelling.blank_numbers:
            values = np.where(np.isin(values, codes), np.nan, values)
        return values

    def _parsed(self, name: str, cells: Cells, form: Form) -> Floats:
        if form.kind == "date":
            order_of = partial(self._date_order, name, form.dates)
            return dates.parse(cells, order_of, form.first_year, form.unit)
        if form.kind == "time":
            return by_spelling(cells, lambda d: [times.days(t, form.unit) for t in d.to_pylist()])
        whole = as_text(self._whole[name])
        if form.kind == "quantity":
            mark = self.marks.of(name, quantities.split(sample_of(whole))[0])
            return by_spelling(cells, partial(quantities.parse, unit=form.unit, decimal=mark))
        mark = self.marks.of(name, whole) if is_text(self._whole[name]) else "."
        if mark == "." and (values := numbers.plain_values(cells)) is not None:
            return values
        self._not_plain.add(name)
        return numbers.parse(cells, mark)

    def _date_order(self, name: str, in_pool: str, shown: str, doubtful: str) -> str:
        self._orders[name] = order = self.table.spelling.dates or shown
        if not order and doubtful:
            if not in_pool:
                raise ValueError(
                    f"{doubtful!r} in {self._place(name)} may have the day or the month first; "
                    "settle it with --dates dmy or --dates mdy, or write dates as 2024-02-01"
                )
            first = "day" if in_pool == "dmy" else "month"
            self.remarks[name].append(f"read {doubtful!r} with the {first} first, as in the pool")
        return order or in_pool or "mdy"

    def strays(self, name: str, values: Floats) -> Positions:
        """The rows that gave no finite value and are not blank."""
        if not (unread := np.flatnonzero(~np.isfinite(values))).size:
            return unread
        texts = as_text(self.table[name].take(unread))
        blank = by_spelling(pc.fill_null(texts, ""), self._is_blank) == 1
        return unread[~blank]

    def _is_blank(self, texts: Cells) -> Mask:
        coded = np.isin(numbers.parse(texts, "."), self.table.spelling.blank_numbers)
        return is_blank(texts, self._blanks) | coded

    def strict_values(self, name: str, form: Form, cure: str) -> Floats:
        values = self.values(name, form)
        strays = self.strays(name, values)
        # Designs of format version 1 have no first year, and took these for real dates.
        if form.first_year and (unset := self._placeholders(name)).size:
            values[unset], strays = np.nan, np.setdiff1d(strays, unset)
            example = f"{counted(len(unset), 'cell')} like {self.text_at(name, unset[0])!r}"
            self.remarks[name].append(f"{example} taken for no date, and so as blank")
        if strays.size:
            raise self._stray(name, _wanted(form), strays, cure)
        self.remarks[name] += filter(None, [self.marks.remarks.get(name)])
        self.remarks[name] += self.query_signs(name, values)
        return values if np.isfinite(values).all() else np.where(np.isinf(values), np.nan, values)

    def _placeholders(self, name: str) -> Positions:
        cells = self.table[name]
        return np.flatnonzero(
            dates.is_placeholder(cells if pa.types.is_temporal(cells.type) else as_text(cells))
        )

    def query_signs(self, name: str, values: Floats) -> list[str]:
        """Remarks on mixed currencies and percentages, or an error if a value looks wrong."""
        if name not in self._not_plain:
            return []
        cells, remarks = as_text(self.table[name]), []
        if len(signs := numbers.currencies(cells)) > 1:
            remarks.append(f"mixes {' and '.join(signs)}, which were not converted")
        if found := numbers.odd_percentage(cells, values):
            row, fits_in = found
            cell = f"{self.table.place_of(row)} has {self.text_at(name, row)!r}"
            remarks.append(f"only some cells have a % sign, which divides by 100: {cell}")
            if not fits_in:
                raise ValueError(f"in {self._place(name)}, {remarks[-1]}; give it to all or none")
        return remarks

    def _vectors(self, name: str, width: int, cure: str) -> NDArray[Any]:
        cells, wanted = self.table[name], f"lists of {width} numbers"
        if is_text(cells):
            cells = pc.if_else(is_blank(cells, self._blanks), None, cells)
        elif not (vectors.is_list(cells.type) or pa.types.is_null(cells.type)):
            raise self._stray(name, wanted, np.arange(len(cells)), cure)
        lists = vectors.as_lists(cells)
        if (odd := np.flatnonzero(~np.isin(vectors.lengths(lists), (0, width)))).size:
            raise self._stray(name, wanted, odd, cure)
        try:
            return vectors.as_matrix(lists, width)
        except pa.ArrowInvalid:
            entries = pc.list_flatten(lists)
            fits = pc.match_substring_regex(entries, f"^{vectors.ENTRY}$")
            odd = np.unique(pc.list_parent_indices(lists).filter(pc.invert(fits)))
            if "..." in entries.filter(pc.invert(fits))[:1].to_pylist():
                cure = "NumPy shortened them with '...', so save the vectors as Parquet or JSON"
            raise self._stray(name, wanted, odd, cure) from None

    def text_at(self, name: str, row: int) -> str:
        return str(as_text(self.table[name].slice(row, 1))[0].as_py())[:60]

    def _stray(self, name: str, wanted: str, rows: Positions, cure: str) -> ValueError:
        others = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        return ValueError(
            f"{self._place(name)} should hold {wanted}, but {self.table.place_of(rows[0])} "
            f"has {self.text_at(name, rows[0])!r}{others}; {cure}"
        )

    def _place(self, name: str) -> str:
        return f"column {name!r} of {self.table.source}"
