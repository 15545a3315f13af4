"""Compare a column of text that has come back with the one that was sent.

A spreadsheet rewrites whatever looks like a number, a date or a formula, and garbles accents. So a
text that differs proves little, unless the pool has that very text on another row.
"""

import re
from enum import IntEnum

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpuvol.tables.cells.blanks import is_blank, normalize_text
from gpuvol.tables.table import Cells, Table, as_text

_TRUTH_VALUES = {"true": "1", "false": "0"}
_DIGITS_KEPT = 11  # A spreadsheet shows a longer number in E notation.
# The words that a spreadsheet takes as part of a value, as in SEPT2, 1E5 or 3 pm.
_WORD_IN_A_VALUE = re.compile(
    r"(jan|feb|fe.?v|ma.?r|apr|avr|abr|ma[iy]|jun|jul|aug|ago|sep|o[ck]t|nov|d[ei][cz])\w*"
    r"|[aepzt]|[ap]m"
)


class Verdict(IntEnum):
    """What a returned cell says about its row."""

    AGREES = 0
    SAYS_NOTHING = 1  # It was blank and still is, or a spreadsheet may have mangled it.
    EDITED = 2  # It was cleared, filled in or added to.
    UNKNOWN = 3  # It is a text that the pool's column does not have.
    DIFFERS = 4  # It is another number, or a text that the pool has on another row.


def compare_texts(sent: Table, name: str, returned: Cells) -> NDArray[np.int64]:
    """Return a `Verdict` for each returned cell of the pool's column `name`."""
    sent_keys = text_keys(sent[name], sent)
    returned_keys = text_keys(returned, sent)
    verdicts = np.where(pc.equal(sent_keys, ""), Verdict.SAYS_NOTHING, Verdict.AGREES)
    changed = np.flatnonzero(pc.not_equal(sent_keys, returned_keys))
    if not changed.size:
        return verdicts

    whole = sent.taken_from or sent
    pool_keys = text_keys(pc.unique(as_text(whole[name])), sent)
    is_in_pool = np.asarray(pc.is_in(returned_keys, pool_keys))
    sent_texts = as_text(sent[name])
    for row in changed.tolist():
        verdicts[row] = _judge_change(
            sent_keys[row].as_py(),
            returned_keys[row].as_py(),
            original=sent_texts[row].as_py(),
            is_in_pool=is_in_pool[row],
        )
    return verdicts


def text_keys(cells: Cells, pool: Table) -> Cells:
    """Return texts as they are compared: normalized, and with "" for any blank of this pool."""
    texts = normalize_text(pc.cast(as_text(cells), "large_string"))
    texts = pc.utf8_ltrim(texts, "' ")  # We write an apostrophe before what looks like a formula.
    return pc.if_else(is_blank(texts, pool.spelling.blanks), "", texts)


def _judge_change(sent: str, returned: str, *, original: str, is_in_pool: bool) -> Verdict:
    """Judge two keys that are not equal. `original` is the sent text before it was normalized."""
    if not sent or not returned:
        return Verdict.EDITED
    if _is_same_number(sent, returned):  # The pool may have both 007 and 7.
        return Verdict.AGREES
    if is_in_pool:
        return Verdict.DIFFERS
    was_cut = sent.startswith(returned.rstrip("."))
    if was_cut or _was_taken_for_a_value(sent, returned) or _was_garbled(original, returned):
        return Verdict.SAYS_NOTHING
    return Verdict.EDITED if sent in returned else Verdict.UNKNOWN


def _is_same_number(sent: str, returned: str) -> bool:
    try:
        return float(_TRUTH_VALUES.get(sent, sent)) == float(returned.replace(",", "."))
    except ValueError:
        return False


def _was_taken_for_a_value(sent: str, returned: str) -> bool:
    """Return whether `sent` may have been read as a number, a date, a truth value or a formula."""
    if sent in _TRUTH_VALUES:  # Each language has its own words for them.
        return returned.isalpha()
    if returned.startswith(("#", "err:", "=")):  # as in #NAME? or ######
        return True
    if sent.isdigit() and returned.isdigit() and len(sent) <= _DIGITS_KEPT:
        return False  # A short code can only lose its zeros.
    words = re.findall(r"[^\W\d_]+", sent)
    looks_like_a_value = all(_WORD_IN_A_VALUE.fullmatch(word) for word in words)
    return looks_like_a_value and any(character.isdigit() for character in returned)


def _was_garbled(original: str, returned: str) -> bool:
    """Return whether the plain letters and digits, which every code page keeps, are still there."""
    plain = re.sub(r"[^a-zA-Z0-9]", "", original).lower()
    if original.isascii():  # Only its punctuation may have changed.
        return plain == re.sub(r"[\W_]", "", returned)
    remaining = iter(returned)  # Each search goes on from where the last one stopped.
    return all(character in remaining for character in plain)
