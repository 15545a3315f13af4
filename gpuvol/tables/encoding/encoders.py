"""How one column of a table becomes columns of the design matrix."""

from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuvol.runtime.arrays import CACHED_VALUES, Floats, Mask, spans
from gpuvol.runtime.threads import parallel_for
from gpuvol.tables.cells.categories import (
    BLANK_LEVEL,
    Spellings,
    by_their_numbers,
    keys_of,
    level_keys,
)
from gpuvol.tables.cells.forms import CATEGORY, Form, Kind

_READ_AS = {"date": "dates, as days since 1970", "time": "times, as days (12:00 is 0.5)"}


@dataclass(frozen=True)
class Standardized:
    column: str
    kind: Kind
    mean: float
    scale: float
    precision: float = 0.0  # see `precision_of`
    unit: str = ""
    first_year: int | None = None
    decimal: str = ""
    dates: str = ""
    percent: bool | None = None
    low: float | None = None  # in the pool
    high: float | None = None

    @property
    def form(self) -> Form:
        return Form(self.kind, self.unit, self.first_year, decimal=self.decimal, dates=self.dates)

    @property
    def names(self) -> list[str]:
        return [self.column]

    @property
    def means_and_scales(self) -> Floats:
        return np.array([[self.mean], [self.scale]])

    @property
    def note(self) -> str | None:
        if self.kind == "quantity":
            return f"numbers in {self.unit}" if self.unit else "amounts, with 1.5M as 1,500,000"
        return _READ_AS.get(self.kind)

    @property
    def blank_note(self) -> str:
        return "filled with the mean" + ("" if self.kind == "date" else f", {self.mean:.6g}")

    def blanks_in(self, values: Floats) -> Mask:
        return np.isnan(values)

    def write(self, values: Floats, out: Floats) -> None:
        """A blank gets the mean."""
        np.subtract(values, self.mean, out=out[:, 0])
        out /= self.scale
        out[np.isnan(values)] = 0


@dataclass(frozen=True)
class Vector:
    """Each entry that varies is a feature, standardized on its own."""

    column: str
    width: int
    entries: tuple[int, ...]
    means: tuple[float, ...]
    scales: tuple[float, ...]
    precision: float = 0.0
    low: float | None = None  # of any entry in the pool
    high: float | None = None

    @property
    def form(self) -> Form:
        return Form("vector", width=self.width)

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{entry}]" for entry in self.entries]

    @property
    def means_and_scales(self) -> Floats:
        return np.array([self.means, self.scales])

    @property
    def note(self) -> str:
        note, n_constant = f"vectors of {self.width:,} numbers", self.width - len(self.entries)
        return f"{note}, {n_constant:,} constant" if n_constant else note

    @property
    def blank_note(self) -> str:
        return "filled with the mean"

    def blanks_in(self, matrix: NDArray[Any]) -> Mask:
        return np.isnan(matrix).any(axis=1)

    def write(self, matrix: NDArray[Any], out: Floats) -> None:
        means, scales = self.means_and_scales
        entries = slice(None) if len(self.entries) == self.width else list(self.entries)

        def write_rows(rows: slice) -> None:
            centred = matrix[rows, entries] - means
            if np.isnan(centred.sum()):
                centred[np.isnan(centred)] = 0
            np.multiply(centred, 1 / scales, out=out[rows])

        pieces = spans(len(matrix), CACHED_VALUES // self.width)
        parallel_for(write_rows, pieces, work=10 * matrix.size)


@dataclass(frozen=True)
class OneHot:
    """The commonest level has no column: it is the baseline, as is any level not seen before."""

    column: str
    baseline: str
    levels: tuple[str, ...]
    keep_case: bool = False

    form = CATEGORY
    precision = 0.0

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]

    @property
    def means_and_scales(self) -> Floats:
        return np.repeat([[0.0], [1.0]], len(self.levels), axis=1)

    @property
    def note(self) -> str:
        return f"one-hot, {len(self.levels) + 1} categories with {self.baseline!r} as the baseline"

    @property
    def blank_note(self) -> str:
        return "made a category"

    def _keys(self, found: Spellings) -> tuple[list[str], list[str]]:
        """Of the levels and then the baseline, and of the spellings found."""
        ours = keys_of([*self.levels, self.baseline], keep_case=self.keep_case)
        keep_na = "na" in map(str.lower, ours)
        texts = found.distinct.to_pylist()
        keys = level_keys(texts, found.blanks, keep_case=self.keep_case, keep_na=keep_na)
        return ours, by_their_numbers(keys, ours)

    def unseen(self, found: Spellings) -> dict[str, int]:
        """The levels that the encoder was not made with, and how many cells have each."""
        ours, keys = self._keys(found)
        seen, counts = set(ours), np.bincount(found.codes).tolist()
        unseen: dict[str, int] = {}
        for text, key, count in zip(found.distinct.to_pylist(), keys, counts, strict=True):
            if key not in seen:
                name = key if key == BLANK_LEVEL else text
                unseen[name] = unseen.get(name, 0) + count
        return unseen

    def blanks_in(self, found: Spellings) -> Mask:
        return np.array([key == BLANK_LEVEL for key in self._keys(found)[1]])[found.codes]

    def write(self, found: Spellings, out: Floats) -> None:
        ours, keys = self._keys(found)
        place_of = {key: place for place, key in enumerate(ours)}
        places = np.array([place_of.get(key, -1) for key in keys], dtype=np.int64)
        out[:] = places[found.codes, None] == np.arange(len(self.levels))


Encoder: TypeAlias = Standardized | Vector | OneHot

# The stored name of each encoder, and the stored keys of its fields, in order. These must never
# change. A new field goes last, with a default that reads a table as before.
_STORED: dict[str, tuple[type[Encoder], str]] = {
    "standardized": (
        Standardized,
        "column kind mean scale precision unit first_year decimal dates percent low high",
    ),
    "vector": (Vector, "column width entries means scales precision low high"),
    "one-hot": (OneHot, "column baseline levels keep_case"),
}


def to_record(encoder: Encoder) -> dict[str, Any]:
    encoding = next(name for name, (kind, _) in _STORED.items() if isinstance(encoder, kind))
    values = (getattr(encoder, field.name) for field in fields(encoder))
    return {"encoding": encoding, **dict(zip(_STORED[encoding][1].split(), values, strict=True))}


def from_record(record: dict[str, Any]) -> Encoder:
    kind, keys = _STORED[record["encoding"]]
    pairs = zip(fields(kind), keys.split(), strict=True)
    found: Any = {field.name: record[key] for field, key in pairs if key in record}
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in found.items()})  # type: ignore[arg-type]
