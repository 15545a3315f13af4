"""How one column of a table becomes columns of the design matrix, or why it does not."""

import re
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.tables.columns import Categories, Kind, plain

MOST_LEVELS = 200
BLANK_LEVEL = "(blank)"

_CACHED_VALUES = 1 << 16
_ID_NAME = re.compile(r"(?i:(.*[_ .-])?(id|uuid)|key|idx|index|row|unnamed: \d+)|.*[a-z](Id|ID)")


class Moments(NamedTuple):
    """Of a column's cells that are not blank. Those of two parts can be merged."""

    filled: int
    mean: float
    spread: float
    low: float
    high: float
    whole: bool

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        pieces = (cls._of_piece(values[span]) for span in spans(len(values), _CACHED_VALUES))
        return reduce(cls.merged, pieces)

    @classmethod
    def _of_piece(cls, values: Floats) -> "Moments":
        blank = np.isnan(values)
        values = values[~blank] if blank.any() else values
        if not values.size:
            return cls(0, 0.0, 0.0, np.inf, -np.inf, True)
        low, high = float(values.min()), float(values.max())
        unit = max(-low, high) or 1.0  # so that no square overflows
        scaled = values / unit
        scaled -= (mean := scaled.mean())
        spread = float(np.sqrt(scaled @ scaled / len(values)))
        whole = all(np.array_equal(part, np.floor(part)) for part in (values[:100], values))
        return cls(len(values), unit * mean, unit * spread, low, high, whole)

    def merged(self, other: "Moments") -> "Moments":
        filled = self.filled + other.filled
        share = other.filled / max(filled, 1)
        gap = other.mean - self.mean
        parts = np.sqrt([1 - share, share, share * (1 - share)]) * [self.spread, other.spread, gap]
        extremes = min(self.low, other.low), max(self.high, other.high)
        spread, whole = float(np.hypot.reduce(parts)), self.whole and other.whole
        return Moments(filled, self.mean + share * gap, spread, *extremes, whole)


@dataclass(frozen=True)
class Standardized:
    column: str
    kind: Kind
    mean: float
    scale: float
    precision: float = 0.0  # see `precision_of`

    @property
    def names(self) -> list[str]:
        return [self.column]

    @property
    def note(self) -> str | None:
        return "dates, as days since 1970" if self.kind == "date" else None

    @property
    def blank_note(self) -> str:
        return f"filled with the mean, {self.mean:.6g}"

    def write(self, values: Floats, out: Floats) -> None:
        """A blank gets the mean."""
        np.subtract(values, self.mean, out=out[:, 0])
        out /= self.scale
        out[np.isnan(values)] = 0


@dataclass(frozen=True)
class OneHot:
    """The commonest level has no column: it is the baseline, as is any level not seen before."""

    column: str
    baseline: str
    levels: tuple[str, ...]

    @classmethod
    def of(cls, column: str, found: Categories) -> "OneHot":
        names = [BLANK_LEVEL, *(" ".join(level.split()) for level in found.levels)]
        counts = np.bincount(found.codes + 1, minlength=len(names))
        others = [names[code] for code in np.flatnonzero(counts) if code != counts.argmax()]
        return cls(column, names[counts.argmax()], tuple(others))

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]

    @property
    def note(self) -> str:
        return f"one-hot, {len(self.levels) + 1} categories with {self.baseline!r} as the baseline"

    @property
    def blank_note(self) -> str:
        return "made a category"

    def unseen(self, found: Categories) -> dict[str, int]:
        """The levels that the encoder was not made with, and how many cells have each."""
        names, seen = (BLANK_LEVEL, *found.levels), set(_keys((self.baseline, *self.levels)))
        counts = np.bincount(found.codes + 1, minlength=len(names)).tolist()
        return {
            n: c for n, k, c in zip(names, _keys(names), counts, strict=True) if c and k not in seen
        }

    def write(self, found: Categories, out: Floats) -> None:
        ours = {key: place for place, key in enumerate(_keys(self.levels))}
        places: Positions = np.array([ours.get(k, -1) for k in _keys((BLANK_LEVEL, *found.levels))])
        out[:] = places[found.codes + 1, None] == np.arange(len(self.levels))


Encoder: TypeAlias = Standardized | OneHot

# These names, and those of the encoders' fields, are part of the stored formats.
_ENCODINGS: dict[str, type[Encoder]] = {"standardized": Standardized, "one-hot": OneHot}


def to_record(encoder: Encoder) -> dict[str, Any]:
    encoding = next(name for name, kind in _ENCODINGS.items() if isinstance(encoder, kind))
    return {"encoding": encoding, **asdict(encoder)}


def from_record(record: dict[str, Any]) -> Encoder:
    fields: Any = {name: tuple(v) if isinstance(v, list) else v for name, v in record.items()}
    return _ENCODINGS[fields.pop("encoding")](**fields)


def _keys(levels: tuple[str, ...]) -> list[str]:
    return plain(pa.array(levels, pa.string())).to_pylist()


def why_not_numbers(name: str, moments: Moments, n_rows: int, *, chosen: bool) -> str | None:
    """A `chosen` column is one that the user asked for by name."""
    if not moments.filled:
        return "empty"
    if moments.low == moments.high:
        return "constant"
    span = moments.high - moments.low + 1
    if chosen or not moments.whole or span < moments.filled:
        return None
    # n whole numbers from 0 or 1 on, with just the spread that a count has.
    counts_rows = moments.low in (0, 1) and span == n_rows > 10
    counts_rows &= bool(np.isclose(moments.spread, np.sqrt((span**2 - 1) / 12), rtol=1e-9))
    return "looks like an id" if counts_rows or _ID_NAME.fullmatch(name) else None


def why_not_categories(found: Categories, *, chosen: bool) -> str | None:
    n_levels, n_filled = len(found.levels), np.count_nonzero(found.codes >= 0)
    if found.codes.min() == found.codes.max():
        return "constant" if n_filled else "empty"
    if not chosen and (
        n_levels > min(MOST_LEVELS, max(n_filled / 2, 10)) or n_levels == n_filled > 3
    ):
        return f"{n_levels:,} different texts, so an id or free text"
    return None
