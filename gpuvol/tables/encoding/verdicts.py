"""Whether a column becomes features, and what the user is told about it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuvol.runtime import moments
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells.categories import BLANK_LEVEL, MOST_SPELLINGS, Tally, levels_of
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.encoding.encoders import Encoder, OneHot, Standardized, Vector
from gpuvol.tables.encoding.summaries import Moments, Summary
from gpuvol.tables.table import Header, is_default_name

MOST_LEVELS = 200

_LEFT_OUT = ": left out ("
_ID_NAME = re.compile(r"(?i:(.*[_ .-])?(id|uuid)|key|idx|index|row|unnamed: \d+)|.*[a-z](Id|ID)")
_COUNTER_NAME = re.compile(
    r"(?i)(.*[_ .-])?(#|no\.?|nr\.?|num|number|index|idx|rows?|serial|seq)"
    r"|obs|observation|record|instant|instance|case|sample|line|row[_ .]?(names?|num|number)|\.+1"
)
_CODE_NAME = re.compile(r"(?i)(.*[_ .-])?(code|zip|zipcode|postcode|fips|sku|plz)")


class Verdict(NamedTuple):
    encoder: Encoder | None
    reason: str = ""  # why it is left out
    n_blanks: int = 0
    remarks: Sequence[str] = ()


class Column(NamedTuple):
    """All that is known of one."""

    name: str
    form: Form
    summary: Summary | None  # None if it was not worth reading
    n_rows: int
    precision: float
    blanks: tuple[str, ...]
    remarks: Sequence[str]


def is_worth_reading(table: Header, name: str, form: Form, choices: Choices) -> bool:
    if form.kind == "vector" and not form.width:
        if choices.is_chosen(name):
            raise ValueError(
                f"column {name!r} of {table.source} has lists of different lengths; "
                "give them all one length, or leave it out"
            )
        return False
    return name != table.row_names or choices.is_chosen(name)


def verdict_on(column: Column, choices: Choices) -> Verdict:
    summary = column.summary
    if summary is None:
        is_lists = column.form.kind == "vector"
        return Verdict(None, "lists of different lengths" if is_lists else "row names")
    if isinstance(summary, Tally):
        verdict = _on_categories(column, summary, choices)
    elif isinstance(summary, Moments):
        verdict = _on_numbers(column, summary, choices)
    else:
        verdict = _on_vectors(column, summary)
    guesses = map(choices.worded, filter(None, [column.form.remark, *verdict.remarks]))
    remarks = [*guesses, *column.remarks]
    return verdict._replace(reason=choices.worded(verdict.reason), remarks=remarks)


def _on_numbers(column: Column, found: Moments, choices: Choices) -> Verdict:
    if not found.low < found.high:
        return Verdict(None, "constant" if found.filled else "empty")
    name, form, remarks = column.name, column.form, []
    if found.whole and form.kind == "number" and not choices.is_chosen(name):
        counts_rows = _counts_rows(found, column.n_rows)
        could_be_distinct = found.high - found.low + 1 >= found.filled
        is_index = counts_rows and (is_default_name(name) or _COUNTER_NAME.fullmatch(name))
        if is_index or (could_be_distinct and _ID_NAME.fullmatch(name)):
            return Verdict(None, "looks like an id; {numeric} keeps it")
        if counts_rows:
            remarks.append("counts the rows, and is kept; if it is an index, use {drop}")
        elif _ID_NAME.fullmatch(name) or _CODE_NAME.fullmatch(name):
            remarks.append("read as a quantity; if these are codes, use {categorical}")
    encoder = Standardized(
        name, form.kind, found.mean, found.spread, column.precision, form.unit, form.first_year
    )
    return Verdict(encoder, "", column.n_rows - found.filled, remarks)


def _counts_rows(found: Moments, n_rows: int) -> bool:
    """n whole numbers from 0 or 1 on, with just the spread that a count has."""
    if found.low not in (0, 1) or not found.high - found.low + 1 == n_rows > 10:
        return False
    return bool(np.isclose(found.spread, np.sqrt((n_rows**2 - 1) / 12), rtol=1e-9))


def _on_vectors(column: Column, found: moments.Moments) -> Verdict:
    if (infinite := np.isposinf(found.high) | np.isneginf(found.low)).any():
        raise ValueError(
            f"entry {infinite.argmax()} of the vectors in column {column.name!r} has infinity; "
            "give finite numbers, or blanks"
        )
    if not (entries := np.flatnonzero(found.high > found.low)).size:
        return Verdict(None, "constant" if found.filled.any() else "empty")
    means, scales = tuple(found.mean[entries].tolist()), tuple(found.spread[entries].tolist())
    encoder = Vector(
        column.name, column.form.width, tuple(entries.tolist()), means, scales, column.precision
    )
    return Verdict(encoder, "", column.n_rows - int(found.filled[entries].min()))


def _on_categories(column: Column, tally: Tally, choices: Choices) -> Verdict:
    free_text = "different texts, so an id or free text; {categorical} keeps it"
    if tally.counts is None:
        return Verdict(None, f"over {MOST_SPELLINGS:,} {free_text}")
    keep_case = column.name in choices.keep_case
    counts, remarks = levels_of(tally.counts, column.blanks, keep_case=keep_case)
    n_blanks = counts.get(BLANK_LEVEL, 0)
    n_levels, n_filled = len(counts) - bool(n_blanks), column.n_rows - n_blanks
    if len(counts) == 1:
        return Verdict(None, "constant" if n_filled else "empty", remarks=remarks)
    is_varied = n_levels > min(MOST_LEVELS, max(n_filled / 2, 10)) or n_levels == n_filled > 3
    if is_varied and not choices.is_chosen(column.name):
        return Verdict(None, f"{n_levels:,} {free_text}")
    baseline = max(counts, key=counts.__getitem__)
    levels = tuple(level for level in counts if level != baseline)
    return Verdict(OneHot(column.name, baseline, levels, keep_case), "", n_blanks, remarks)


def describe(source: str, verdicts: dict[str, Verdict], missing: str) -> tuple[str, ...]:
    notes = []
    for name, (encoder, reason, n_blanks, remarks) in verdicts.items():
        if not encoder:
            why, separator, cure = reason.partition("; ")
            notes.append(f"{name}{_LEFT_OUT}{why}){separator}{cure}")
        notes += [f"{name}: {text}" for text in (encoder and encoder.note, *remarks) if text]
        if not (encoder and n_blanks):
            continue
        blanks = counted(n_blanks, "blank cell")
        if missing == "error":
            raise ValueError(
                f"column {name!r} of {source} has {blanks}; "
                "fill them in, or set missing to 'fill' or 'drop'"
            )
        fate = encoder.blank_note if missing == "fill" else "whose rows are dropped"
        notes.append(f"{name}: {blanks}, {fate}")
    return tuple(notes)


def left_out(notes: Sequence[str]) -> list[str]:
    return [note for note in notes if _LEFT_OUT in note]
