"""Read a table's columns as numbers, vectors or spellings."""

from collections import defaultdict
from functools import cached_property, partial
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

_PLURALS = {"quantity": "quantities"}


class Columns:
    def __init__(self, table: Table) -> None:
        self.table, self._whole = table, table.taken_from or table
        self.remarks: dict[str, list[str]] = defaultdict(list)  # what `read` has had to assume
        self._blanks = (*table.spelling.blanks, *BLANKS_AMONG_NUMBERS)
        self._forms: dict[str, Form] = {}
        self._not_plain: set[str] = set()

    @cached_property
    def marks(self) -> numbers.DecimalMarks:
        return numbers.DecimalMarks(self._whole)

    def form(self, name: str) -> Form:
        if name not in self._forms:
            self._forms[name] = form_of(self._whole[name], self._blanks)
        return self._forms[name]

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
        return self.strict_values(name, form, cure)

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
            order = self.table.spelling.dates
            return dates.parse(cells, order, self._place(name), form.first_year, form.unit)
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
            wanted = _PLURALS.get(form.kind, f"{form.kind}s")
            wanted += f" in {form.unit}" * (form.kind == "quantity" and bool(form.unit))
            raise self._stray(name, wanted, strays, cure)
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
