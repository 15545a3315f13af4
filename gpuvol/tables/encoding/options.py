"""What the user has said about a table's columns, in flags or in `design_matrix`'s arguments."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from gpuvol.inputs import checks
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import CATEGORY, NUMBER, Form
from gpuvol.tables.table import Header

_WAYS_WITH_BLANKS = ("fill", "drop", "error")


@dataclass(frozen=True)
class EncodingOptions:
    """The arguments of `design_matrix`, which documents them, and the rows that have labels."""

    targets: Sequence[str] = ()
    columns: Sequence[str] | None = None
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: str = "fill"
    numeric: Sequence[str] = ()
    keep_case: Sequence[str] = ()
    # These rows already have labels. A column that is filled only there is left out.
    labelled: Positions = field(default_factory=lambda: NO_ROWS)

    def for_table(self, table: Header) -> "EncodingOptions":
        """Check the options against a table, and return them with its own names for its columns."""

        def resolve(names: Sequence[str]) -> list[str]:
            return [table.require(name) for name in names]

        checks.one_of(self.missing, _WAYS_WITH_BLANKS, "missing")
        options = replace(
            self,
            columns=None if self.columns is None else resolve(self.columns),
            drop=resolve(self.drop),
            categorical=resolve(self.categorical),
            numeric=resolve(self.numeric),
            keep_case=resolve(self.keep_case),
        )
        both = set(options.categorical) & set(options.numeric)
        if both:
            raise ValueError(f"column {min(both)!r} is both categorical and numeric; choose one")
        return options

    def candidate_columns(self, table: Header) -> list[str]:
        """Return the columns that may become features: no target, and none that is dropped."""
        targets = [table.find(target) for target in self.targets]
        excluded = {*targets, table.label, *self.drop}
        names = table.names if self.columns is None else self.columns
        return [name for name in dict.fromkeys(names) if name not in excluded]

    def is_requested(self, name: str) -> bool:
        """Return whether the user asked for a candidate column by name, which keeps even an id."""
        return self.columns is not None or name in self._categorical or name in self._numeric

    def form_for(self, columns: Columns, name: str) -> Form:
        """Return the form that a column's cells suggest, unless the user has overruled it."""
        if name in self._categorical:
            return CATEGORY
        form = columns.form(name)
        if name in self._numeric and form.kind == "category":
            return NUMBER
        return form

    # These sets are asked about every column, and may name thousands.

    @cached_property
    def _categorical(self) -> frozenset[str]:
        return frozenset(self.categorical)

    @cached_property
    def _numeric(self) -> frozenset[str]:
        return frozenset(self.numeric)
