"""What the user has said about a table's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gpuvol.inputs import checks
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import CATEGORY, NUMBER, Form
from gpuvol.tables.table import Header

MISSING = ("fill", "drop", "error")

_OPTIONS = ("columns", "drop", "categorical", "numeric", "keep_case")


@dataclass(frozen=True)
class Choices:
    targets: Sequence[str] = ()
    columns: Sequence[str] | None = None
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: str = "fill"
    numeric: Sequence[str] = ()
    keep_case: Sequence[str] = ()
    in_command: bool = False  # so that messages name flags, and not arguments
    labelled: Positions = field(default_factory=lambda: NO_ROWS)  # the rows known to have labels

    def for_table(self, table: Header) -> "Choices":
        """With every name spelled as the table spells it."""
        checks.one_of(self.missing, MISSING, "missing")
        named = {
            option: list(map(table.require, getattr(self, option)))
            for option in _OPTIONS
            if getattr(self, option) is not None
        }
        if both := set(named["categorical"]) & set(named["numeric"]):
            raise ValueError(f"column {min(both)!r} is both categorical and numeric; choose one")
        return replace(self, **named)  # type: ignore[arg-type]

    def features(self, table: Header) -> list[str]:
        excluded = {*map(table.find, self.targets), table.label, *self.drop}
        wanted = table.names if self.columns is None else self.columns
        return [name for name in dict.fromkeys(wanted) if name not in excluded]

    def is_chosen(self, name: str) -> bool:
        """Asked for by name, and so kept even if it looks like an id."""
        return self.columns is not None or name in self.categorical or name in self.numeric

    def form(self, columns: Columns, name: str) -> Form:
        if name in self.categorical:
            return CATEGORY
        form = columns.form(name)
        return NUMBER if name in self.numeric and form.kind == "category" else form

    def worded(self, text: str) -> str:
        """With each option's name in place of its {placeholder}."""
        if self.in_command:
            flags = {option: f"--{option.replace('_', '-')}" for option in _OPTIONS}
            return text.format(**flags, na=" (--na NA makes it one)")
        return text.format(**{option: f"design_matrix's {option}=" for option in _OPTIONS}, na="")

    @property
    def stray_cure(self) -> str:
        if self.in_command:
            return "mend the cell, call it a blank with --na TEXT, or use --drop or --categorical"
        return "mend the cell, or pass the column in drop= or categorical="
