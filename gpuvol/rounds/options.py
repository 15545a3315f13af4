"""The options of a campaign. `Study`'s arguments and the commands' flags both end here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpuvol.inputs import checks
from gpuvol.runtime.separators import separator_named
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Header, Spelling, Table

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class CampaignOptions:
    """What stays the same from round to round. `Study` documents each, and a list may be a name."""

    targets: Sequence[str] = ()  # as the user spelled them
    id: str | None = None
    # Each of these three is the name of one of the pool's columns, or a table of one column.
    cost: str | Table | None = None
    group: str | Table | None = None
    strata: str | Table | None = None
    skip_blank: bool = False
    ignore_pool_labels: bool = False
    repeats: bool = False

    columns: Sequence[str] | None = None
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    keep_case: Sequence[str] = ()
    missing: str = "fill"

    encoding: str | None = None
    sep: str | None = None
    header: int | None = None
    sheet: str | None = None
    decimal: str | None = None
    dates: str | None = None
    na: Sequence[str] = ()

    backend: str = "auto"
    on_dask: bool = False

    @property
    def reading(self) -> ReadOptions:
        """How to read the pool's file. This raises an error at a bad option."""
        decimal = None
        if self.decimal is not None:
            decimal = _DECIMAL_MARKS[checks.one_of(self.decimal, _DECIMAL_MARKS, "decimal")]
        if self.dates is not None:
            checks.one_of(self.dates, ("dmy", "mdy"), "dates")
        named_columns = [*self.targets, *name_list(self.columns), *name_list(self.drop)]
        return ReadOptions(
            encoding=self.encoding,
            separator=None if self.sep is None else separator_named(self.sep),
            header=None if self.header is None else checks.count(self.header, "header"),
            sheet=self.sheet,
            spelling=Spelling(decimal, self.dates, tuple(map(str, name_list(self.na)))),
            known_names=(*map(str, named_columns), *name_list(self.id)),
        )

    def features_of(self, table: Header) -> EncodingOptions:
        """Return how a table's columns become features. Raise if one that is named is not there."""
        options = EncodingOptions(
            columns=None if self.columns is None else split_names(table, self.columns),
            drop=split_names(table, self.drop),
            categorical=split_names(table, self.categorical),
            numeric=split_names(table, self.numeric),
            keep_case=split_names(table, self.keep_case),
            missing=self.missing,
        )
        return replace(options.for_table(table), targets=self.targets)


def name_list(names: Any) -> list[str]:
    """Return no name, one name or several as a list."""
    if names is None:
        return []
    if isinstance(names, str | int):
        return [str(names)]
    return list(names)


def split_names(table: Header, names: Any) -> list[str]:
    """Split names at their commas, unless a column's own name has one."""
    parts = []
    for name in name_list(names):
        parts += [name] if table.find(name) else str(name).split(",")
    return parts
