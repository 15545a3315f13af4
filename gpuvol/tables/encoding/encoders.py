"""The encoders, each of which turns one column of a table into k columns of the design matrix.

All three have the same interface:

    form                how to read the column
    names               of the k features
    precision           the column's relative rounding, or 0 unless it had floats below 64 bits
    means_and_scales    (2, k): what was subtracted from each feature, and what it was divided by
    note, blank_note    what to tell the user about the encoding, and about blanks
    blanks_in(parsed)   which of the n rows are blank
    write(parsed, out)  fill `out`, the (n, k) part of the design matrix

Pickles and model files store them by way of `to_record` and `from_record`.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuvol.runtime.arrays import CACHED_VALUES, Floats, Mask, spans
from gpuvol.runtime.threads import parallel_for
from gpuvol.tables.cells.categories import (
    BLANK_LEVEL,
    Spellings,
    level_keys,
    match_numeric_keys,
    text_keys,
)
from gpuvol.tables.cells.forms import CATEGORY, Form, Kind

_NOTE_BY_KIND = {"date": "dates, as days since 1970", "time": "times, as days (12:00 is 0.5)"}


@dataclass(frozen=True)
class Standardized:
    """Encodes numbers, quantities, dates or times as (value − mean) / scale."""

    column: str
    kind: Kind
    mean: float
    scale: float
    precision: float = 0.0  # See `runtime.arrays.precision_of`.
    # How the pool wrote the column; see `Form`.
    unit: str = ""
    first_year: int | None = None
    decimal: str = ""
    dates: str = ""
    percent: bool | None = None
    symbols: tuple[str, ...] = ()
    # The range of the values in the pool. Files of earlier versions lack it.
    low: float | None = None
    high: float | None = None

    @property
    def form(self) -> Form:
        return Form(
            kind=self.kind,
            unit=self.unit,
            first_year=self.first_year,
            decimal=self.decimal,
            dates=self.dates,
            symbols=self.symbols,
        )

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
        return _NOTE_BY_KIND.get(self.kind)

    @property
    def blank_note(self) -> str:
        if self.kind == "date":
            return "filled with the mean"
        return f"filled with the mean, {self.mean:.6g}"

    def blanks_in(self, values: Floats) -> Mask:
        return np.isnan(values)

    def write(self, values: Floats, out: Floats) -> None:
        np.subtract(values, self.mean, out=out[:, 0])
        out /= self.scale
        out[np.isnan(values)] = 0  # a blank gets the mean


@dataclass(frozen=True)
class Vector:
    """Encodes vectors. Each entry that varies is a feature, and is standardized on its own."""

    column: str
    width: int
    entries: tuple[int, ...]  # those that vary
    means: tuple[float, ...]  # of those entries, as are the scales
    scales: tuple[float, ...]
    precision: float = 0.0
    # The range of all those entries in the pool. Files of earlier versions lack it.
    low: float | None = None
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
        note = f"vectors of {self.width:,} numbers"
        n_constant = self.width - len(self.entries)
        return f"{note}, {n_constant:,} constant" if n_constant else note

    @property
    def blank_note(self) -> str:
        return "filled with the mean"

    def blanks_in(self, matrix: NDArray[Any]) -> Mask:
        return np.isnan(matrix).any(axis=1)

    def write(self, matrix: NDArray[Any], out: Floats) -> None:
        """Standardize an (n, width) matrix on every thread, in spans that stay in the cache."""
        means, scales = self.means_and_scales
        entries = slice(None) if len(self.entries) == self.width else list(self.entries)

        def write_rows(rows: slice) -> None:
            centred = matrix[rows, entries] - means
            if np.isnan(centred.sum()):  # a quick test for any blank
                centred[np.isnan(centred)] = 0
            np.multiply(centred, 1 / scales, out=out[rows])

        row_spans = spans(len(matrix), CACHED_VALUES // self.width)
        parallel_for(write_rows, row_spans, work=10 * matrix.size)


@dataclass(frozen=True)
class OneHot:
    """Encodes categories, with a feature of 0 and 1 for each level but the commonest.

    That one is the baseline, and any level not seen before is treated like it.
    """

    column: str
    baseline: str
    levels: tuple[str, ...]  # all the others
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
        return f"{len(self.levels) + 1} categories, each compared with {self.baseline!r}"

    @property
    def blank_note(self) -> str:
        return "made a category"

    def blanks_in(self, spellings: Spellings) -> Mask:
        keys = self._keys_of(spellings, self._known_keys())
        is_blank_spelling = np.array([key == BLANK_LEVEL for key in keys])
        return is_blank_spelling[spellings.codes]

    def write(self, spellings: Spellings, out: Floats) -> None:
        """Put a 1 under each row's level. The baseline and unseen levels get only zeros."""
        known_keys = self._known_keys()
        level_by_key = {key: level for level, key in enumerate(known_keys)}
        keys = self._keys_of(spellings, known_keys)
        level_of_spelling = np.array([level_by_key.get(key, -1) for key in keys], dtype=np.int64)
        out[:] = level_of_spelling[spellings.codes, None] == np.arange(len(self.levels))

    def count_unseen(self, spellings: Spellings) -> dict[str, int]:
        """Return the spellings that are no level of this encoder, and how many cells have each."""
        known_keys = self._known_keys()
        keys = self._keys_of(spellings, known_keys)
        counts = np.bincount(spellings.codes).tolist()
        seen = set(known_keys)
        unseen: dict[str, int] = {}
        for text, key, count in zip(spellings.distinct.to_pylist(), keys, counts, strict=True):
            if key not in seen:
                name = BLANK_LEVEL if key == BLANK_LEVEL else text
                unseen[name] = unseen.get(name, 0) + count
        return unseen

    def _known_keys(self) -> list[str]:
        """Return the keys of the levels, and last that of the baseline."""
        return text_keys([*self.levels, self.baseline], keep_case=self.keep_case)

    def _keys_of(self, spellings: Spellings, known_keys: list[str]) -> list[str]:
        """Return the key of each distinct spelling, which is a known one wherever it can be."""
        keep_na = any(key.lower() == "na" for key in known_keys)
        texts = spellings.distinct.to_pylist()
        keys = level_keys(texts, spellings.blanks, keep_case=self.keep_case, keep_na=keep_na)
        return match_numeric_keys(keys, known_keys)


Encoder: TypeAlias = Standardized | Vector | OneHot


# Stored records. Their keys, and the names under "encoding", must never change. Earlier files will
# lack a new key, so it needs a default with which a table is read as before.


def to_record(encoder: Encoder) -> dict[str, Any]:
    """Return an encoder as plain values, for a pickle or a model file."""
    if isinstance(encoder, Standardized):
        return {
            "encoding": "standardized",
            "column": encoder.column,
            "kind": encoder.kind,
            "mean": encoder.mean,
            "scale": encoder.scale,
            "precision": encoder.precision,
            "unit": encoder.unit,
            "first_year": encoder.first_year,
            "decimal": encoder.decimal,
            "dates": encoder.dates,
            "percent": encoder.percent,
            "symbols": encoder.symbols,
            "low": encoder.low,
            "high": encoder.high,
        }
    if isinstance(encoder, Vector):
        return {
            "encoding": "vector",
            "column": encoder.column,
            "width": encoder.width,
            "entries": encoder.entries,
            "means": encoder.means,
            "scales": encoder.scales,
            "precision": encoder.precision,
            "low": encoder.low,
            "high": encoder.high,
        }
    return {
        "encoding": "one-hot",
        "column": encoder.column,
        "baseline": encoder.baseline,
        "levels": encoder.levels,
        "keep_case": encoder.keep_case,
    }


def from_record(record: dict[str, Any]) -> Encoder:
    """Rebuild an encoder from a record of any version. Raise KeyError if the record is damaged."""
    encoding = record["encoding"]
    if encoding == "standardized":
        return Standardized(
            column=record["column"],
            kind=record["kind"],
            mean=record["mean"],
            scale=record["scale"],
            precision=record.get("precision", 0.0),
            unit=record.get("unit", ""),
            first_year=record.get("first_year"),
            decimal=record.get("decimal", ""),
            dates=record.get("dates", ""),
            percent=record.get("percent"),
            symbols=tuple(record.get("symbols", ())),
            low=record.get("low"),
            high=record.get("high"),
        )
    if encoding == "vector":
        return Vector(
            column=record["column"],
            width=record["width"],
            entries=tuple(record["entries"]),
            means=tuple(record["means"]),
            scales=tuple(record["scales"]),
            precision=record.get("precision", 0.0),
            low=record.get("low"),
            high=record.get("high"),
        )
    if encoding == "one-hot":
        return OneHot(
            column=record["column"],
            baseline=record["baseline"],
            levels=tuple(record["levels"]),
            keep_case=record.get("keep_case", False),
        )
    raise KeyError(encoding)
