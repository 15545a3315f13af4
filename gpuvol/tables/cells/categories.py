"""Text as categories: which spellings are one level, and which are blanks."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.wording import some_of
from gpuvol.tables.cells.blanks import is_blank, plain
from gpuvol.tables.cells.forms import verbatim
from gpuvol.tables.table import Cells, as_text

BLANK_LEVEL = "(blank)"
_SMALL_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"
MOST_SPELLINGS = 5000  # past this a column is surely free text, and they are not counted


class Spellings(NamedTuple):
    distinct: Cells  # in the order in which they first appear
    codes: Positions  # of each cell
    blanks: tuple[str, ...]  # the user's own

    @classmethod
    def of(cls, cells: Cells, blanks: tuple[str, ...]) -> "Spellings":
        cells = pc.fill_null(as_text(cells), "")
        distinct = pc.unique(cells)
        return cls(distinct, np.asarray(pc.index_in(cells, distinct), dtype=np.int64), blanks)


class Tally(NamedTuple):
    """How many cells have each spelling. Those of two parts can be merged."""

    counts: Counter[str] | None  # None if there are too many
    limit: float

    @classmethod
    def of(cls, found: Spellings, limit: float) -> "Tally":
        if len(found.distinct) > limit:
            return cls(None, limit)
        pairs = zip(found.distinct.to_pylist(), np.bincount(found.codes).tolist(), strict=True)
        return cls(Counter(dict(pairs)), limit)

    def merged(self, other: "Tally") -> "Tally":
        if self.counts is None or other.counts is None:
            return Tally(None, self.limit)
        counts = self.counts + other.counts
        return Tally(counts if len(counts) <= self.limit else None, self.limit)


def keys_of(texts: Sequence[str], *, keep_case: bool) -> list[str]:
    return plain(pa.array(texts, pa.string()), keep_case=keep_case).to_pylist()


def level_keys(
    texts: Sequence[str], blanks: tuple[str, ...], *, keep_case: bool, keep_na: bool
) -> list[str]:
    """Two spellings are one level if they get the same key. A blank gets BLANK_LEVEL."""
    blank = is_blank(pa.array(texts, pa.string()), blanks)
    keep_na &= "na" not in (text.strip().lower() for text in blanks)
    return [
        BLANK_LEVEL if is_empty and not (keep_na and key.lower() == "na") else key
        for key, is_empty in zip(keys_of(texts, keep_case=keep_case), blank, strict=True)
    ]


def by_their_numbers(keys: list[str], levels: list[str]) -> list[str]:
    """pandas writes the code 3 as 3.0, and a spreadsheet writes 02134 as 2134."""

    def number(key: str) -> Decimal | None:
        key = re.sub(r",0{1,2}$", "", key)
        return Decimal(key) if re.fullmatch(_SMALL_NUMBER, key, re.ASCII) else None

    if not (unknown := set(keys) - set(levels)):
        return keys
    equals = defaultdict(list)
    for level in levels:
        equals[number(level)].append(level)
    found = {key: equals[value] for key in unknown if (value := number(key)) is not None}
    return [found[key][0] if len(found.get(key, ())) == 1 else key for key in keys]


def _na_is_real(texts: list[str]) -> bool:
    """North America or sodium: beside other codes, or where blanks are written in another way."""
    others = [text.strip() for text in texts if text.strip().lower() != "na"]
    are_codes = all(re.fullmatch("[A-Z]{2,5}", text) for text in others)
    return "Na" in texts or "" in others or (bool(others) and are_codes)


def codes_of(found: Spellings, *, keep_case: bool) -> tuple[Positions, list[str]]:
    """Each cell's level, and the levels by their first spellings."""
    texts = found.distinct.to_pylist()
    keys = level_keys(texts, found.blanks, keep_case=keep_case, keep_na=_na_is_real(texts))
    _, firsts, codes = np.unique(
        np.array(keys, dtype=object), return_index=True, return_inverse=True
    )
    names = [BLANK_LEVEL if keys[own] == BLANK_LEVEL else texts[own].strip() for own in firsts]
    return codes[found.codes], names


class Levels(NamedTuple):
    counts: dict[str, int]  # sorted, with blanks first. Each is named by its first spelling
    remarks: list[str]  # as in `Form.remark`


def levels_of(counts: Counter[str], blanks: tuple[str, ...], *, keep_case: bool) -> Levels:
    texts, groups = list(counts), defaultdict[str, list[str]](list)
    keys = level_keys(texts, blanks, keep_case=keep_case, keep_na=_na_is_real(texts))
    for key, text in zip(keys, texts, strict=True):
        groups[key].append(text)
    levels = {
        key if key == BLANK_LEVEL else " ".join(own[0].split()): sum(counts[text] for text in own)
        for key, own in sorted(groups.items(), key=lambda item: (item[0] != BLANK_LEVEL, item[0]))
    }
    blank_spellings = [text for text in groups.pop(BLANK_LEVEL, []) if text.strip()]
    spelled = (
        list(dict.fromkeys(keys_of(own, keep_case=True))) for own in groups.values() if own[1:]
    )
    remarks = []
    if merged := [" = ".join(own) for own in spelled if len(own) > 1]:
        listed = verbatim(some_of(merged))
        remarks.append(f"merged spellings that differ in case ({listed}); see {{keep_case}}")
    if "NA" in levels:
        remarks.append("'NA' is a category, and not a blank{na}")
    if blank_spellings:
        listed = verbatim(some_of(blank_spellings))
        remarks.append(f"read {listed} as blank")
    return Levels(levels, remarks)
