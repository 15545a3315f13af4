"""Read text as categories.

A *spelling* is a distinct text in a column, and a *level* is a category. Spellings that differ
only in case or spacing have the same *key*, and are one level. All blanks make one level too.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.wording import some_of
from gpuvol.tables.cells.blanks import is_blank, normalize_text
from gpuvol.tables.table import Cells, as_text

BLANK_LEVEL = "(blank)"
MOST_SPELLINGS = 5000  # With more, a column is free text, and counting stops.

_NUMBER_WITH_SHORT_EXPONENT = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"


class Spellings(NamedTuple):
    """A column of categories, as its distinct texts and an index into them for each cell."""

    distinct: Cells  # in the order in which they first appear
    codes: Positions  # (n,) positions in `distinct`
    blanks: tuple[str, ...]  # the texts that the user has called blank

    @classmethod
    def of(cls, cells: Cells, blanks: tuple[str, ...]) -> "Spellings":
        texts = pc.fill_null(as_text(cells), "")
        distinct = pc.unique(texts)
        codes = np.asarray(pc.index_in(texts, distinct), dtype=np.int64)
        return cls(distinct=distinct, codes=codes, blanks=blanks)


class SpellingCounts(NamedTuple):
    """How many cells have each spelling. The counts of two parts of a table can be merged."""

    counts: Counter[str] | None  # None if there are more spellings than `limit`
    limit: float

    @classmethod
    def of(cls, spellings: Spellings, limit: float) -> "SpellingCounts":
        if len(spellings.distinct) > limit:
            return cls(counts=None, limit=limit)
        texts = spellings.distinct.to_pylist()
        counts = np.bincount(spellings.codes).tolist()
        return cls(counts=Counter(dict(zip(texts, counts, strict=True))), limit=limit)

    def merged(self, other: "SpellingCounts") -> "SpellingCounts":
        if self.counts is None or other.counts is None:
            return self._replace(counts=None)
        counts = self.counts + other.counts
        return self._replace(counts=counts if len(counts) <= self.limit else None)


class LevelCounts(NamedTuple):
    """The levels of a column, each named by its first spelling."""

    counts: dict[str, int]  # cells of each level, with the blank level first and the rest sorted
    remarks: list[str]


def text_keys(texts: Sequence[str], *, keep_case: bool) -> list[str]:
    """Return the key of each text, with no regard to blanks."""
    return normalize_text(pa.array(texts, pa.string()), keep_case=keep_case).to_pylist()


def level_keys(
    texts: Sequence[str], blanks: tuple[str, ...], *, keep_case: bool, keep_na: bool
) -> list[str]:
    """Return the key of each text, with `BLANK_LEVEL` for a blank.

    With `keep_na`, "NA" is a level like any other, unless the user has listed it in `blanks`.
    """
    na_is_level = keep_na and all(text.strip().lower() != "na" for text in blanks)
    keys = text_keys(texts, keep_case=keep_case)
    for i in np.flatnonzero(is_blank(pa.array(texts, pa.string()), blanks)):
        if not (na_is_level and keys[i].lower() == "na"):
            keys[i] = BLANK_LEVEL
    return keys


def match_numeric_keys(keys: list[str], known_keys: list[str]) -> list[str]:
    """Replace each unknown key by the known one that is the same number, if there is just one.

    pandas writes the code 3 as 3.0, and a spreadsheet writes 02134 as 2134.
    """
    unknown_keys = set(keys) - set(known_keys)
    if not unknown_keys:
        return keys
    known_by_number = defaultdict(list)
    for key in known_keys:
        number = _as_number(key)
        if number is not None:
            known_by_number[number].append(key)
    replacements = {}
    for key in unknown_keys:
        number = _as_number(key)
        if number is not None and len(known_by_number[number]) == 1:
            replacements[key] = known_by_number[number][0]
    return [replacements.get(key, key) for key in keys]


def codes_of(spellings: Spellings, *, keep_case: bool) -> tuple[Positions, list[str]]:
    """Return the number of each cell's level, and the first spelling of each level."""
    texts = spellings.distinct.to_pylist()
    keys = level_keys(texts, spellings.blanks, keep_case=keep_case, keep_na=_is_na_a_level(texts))
    _, first_spellings, level_of_spelling = np.unique(
        np.array(keys, dtype=object), return_index=True, return_inverse=True
    )
    names = [BLANK_LEVEL if keys[i] == BLANK_LEVEL else texts[i].strip() for i in first_spellings]
    return level_of_spelling[spellings.codes], names


def count_levels(counts: Counter[str], blanks: tuple[str, ...], *, keep_case: bool) -> LevelCounts:
    """Group counted spellings into levels, with remarks on what was merged or taken for blank."""
    texts = list(counts)
    keys = level_keys(texts, blanks, keep_case=keep_case, keep_na=_is_na_a_level(texts))
    texts_by_key = defaultdict(list)
    for key, text in zip(keys, texts, strict=True):
        texts_by_key[key].append(text)
    blank_texts = texts_by_key.pop(BLANK_LEVEL, [])

    level_counts = {}
    if blank_texts:
        level_counts[BLANK_LEVEL] = sum(counts[text] for text in blank_texts)
    for key in sorted(texts_by_key):
        level_texts = texts_by_key[key]
        name = " ".join(level_texts[0].split())
        level_counts[name] = sum(counts[text] for text in level_texts)

    remarks = []
    merged = _merged_by_case(texts_by_key.values())
    if merged:
        listed = some_of(merged)
        remarks.append(
            f"merged spellings that differ in case ({listed}); see {flag('--keep-case')}"
        )
    if "NA" in level_counts:
        remarks.append(f"'NA' is a category, and not a blank ({flag('--na NA')} makes it one)")
    visible_blanks = [text for text in blank_texts if text.strip()]
    if visible_blanks:
        remarks.append(f"read {some_of(visible_blanks)} as blank")
    return LevelCounts(counts=level_counts, remarks=remarks)


def _merged_by_case(texts_of_levels: Iterable[list[str]]) -> list[str]:
    """Return a text such as "Ely = ELY" for each level whose spellings differ in case."""
    merged = []
    for texts in texts_of_levels:
        if len(texts) > 1:
            variants = dict.fromkeys(text_keys(texts, keep_case=True))
            if len(variants) > 1:
                merged.append(" = ".join(variants))
    return merged


def _is_na_a_level(texts: list[str]) -> bool:
    """Return whether "NA" means something here, such as North America or sodium."""
    others = [text.strip() for text in texts if text.strip().lower() != "na"]
    is_sodium = "Na" in texts
    blanks_are_empty = "" in others  # The table has another way to write a blank.
    others_are_codes = bool(others) and all(re.fullmatch("[A-Z]{2,5}", text) for text in others)
    return is_sodium or blanks_are_empty or others_are_codes


def _as_number(key: str) -> Decimal | None:
    key = re.sub(r",0{1,2}$", "", key)  # 3,0 is 3.0 with a decimal comma
    return Decimal(key) if re.fullmatch(_NUMBER_WITH_SHORT_EXPONENT, key, re.ASCII) else None
