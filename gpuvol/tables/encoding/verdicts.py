"""Whether a column becomes features, and what the user is told about it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.runtime.arrays import CACHED_VALUES, Positions, spans
from gpuvol.runtime.moments import Moments
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.categories import BLANK_LEVEL, MOST_SPELLINGS, Spellings, Tally, levels_of
from gpuvol.tables.cells.columns import Columns, Parsed
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.encoding.encoders import Encoder, OneHot, Standardized, Vector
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


class Numbers(NamedTuple):
    """Of a column of numbers, or of vectors."""

    moments: Moments
    whole: bool  # whether all are whole numbers

    def merged(self, other: "Numbers") -> "Numbers":
        return Numbers(self.moments.merged(other.moments), self.whole and other.whole)


def summary_of(parsed: Parsed, *, chosen: bool) -> Any:
    """A `chosen` column is one that the user asked for by name."""
    if isinstance(parsed, Spellings):
        return Tally.of(parsed, inf if chosen else MOST_SPELLINGS)
    if parsed.ndim > 1:
        return Numbers(CpuBlock(parsed).moments(), whole=False)
    pieces = (parsed[span] for span in spans(len(parsed), CACHED_VALUES))
    whole = not any((np.floor(part) < part).any() for part in (parsed[:100], parsed))
    return Numbers(reduce(Moments.merged, map(Moments.of_column, pieces)), whole)


class Column(NamedTuple):
    """All that is known of one."""

    name: str
    form: Form
    summary: Numbers | Tally | None  # None if it was not worth reading
    n_rows: int
    precision: float
    blanks: tuple[str, ...]
    remarks: Sequence[str]
    n_filled_where_labelled: int

    @classmethod
    def read(
        cls, columns: Columns, name: str, form: Form, choices: Choices
    ) -> tuple[Any, "Column"]:
        """Its values and its facts, from a table or from one part of it."""
        table, parsed, summary = columns.table, None, None
        n_filled = 0
        if _is_worth_reading(table, name, form, choices):
            parsed = columns.read(name, form, choices.stray_cure)
            summary = summary_of(parsed, chosen=choices.is_chosen(name))
            form, rows = columns.as_read(name, form), choices.labelled - table.start
            n_filled = _count_filled(parsed, rows[(rows >= 0) & (rows < table.n_rows)])
        facts = table.n_rows, columns.precision(name), table.spelling.blanks, columns.remarks[name]
        return parsed, cls(name, form, summary, *facts, n_filled)

    def merged(self, other: "Column") -> "Column":
        summary: Any = self.summary
        ours, theirs = self.form, other.form
        return self._replace(
            form=replace(
                ours,
                decimal=ours.decimal or theirs.decimal,
                dates=ours.dates or theirs.dates,
                percent=ours.percent if ours.percent == theirs.percent else None,
            ),
            n_filled_where_labelled=self.n_filled_where_labelled + other.n_filled_where_labelled,
            summary=summary and summary.merged(other.summary),
            n_rows=self.n_rows + other.n_rows,
            precision=max(self.precision, other.precision),
            remarks=self.remarks or other.remarks,
        )


def _count_filled(parsed: Parsed, rows: Positions) -> int:
    if not rows.size:
        return 0
    if isinstance(parsed, Spellings):
        return int((~is_blank(parsed.distinct.take(parsed.codes[rows]), parsed.blanks)).sum())
    return int((~np.isnan(parsed[rows].reshape(len(rows), -1)).any(axis=1)).sum())


def _is_another_outcome(column: Column, n_blanks: int, choices: Choices) -> bool:
    """Filled only where there are labels, or on most of those rows and hardly anywhere else."""
    n_labels, inside = len(choices.labelled), column.n_filled_where_labelled
    outside, n_others = column.n_rows - n_blanks - inside, column.n_rows - n_labels
    nearly = 2 * inside >= n_labels and 4 * outside <= inside and 10 * outside < n_others
    return bool(inside and n_others and (outside <= 0 or nearly))


def _is_worth_reading(table: Header, name: str, form: Form, choices: Choices) -> bool:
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
    elif column.form.kind != "vector":
        verdict = _on_numbers(column, summary, choices)
    else:
        verdict = _on_vectors(column, summary.moments)
    may_go = verdict.encoder and not choices.is_chosen(column.name)
    if may_go and _is_another_outcome(column, verdict.n_blanks, choices):
        verdict = Verdict(None, "known only for labelled rows, so an outcome; {columns} keeps it")
    guesses = map(choices.worded, filter(None, [column.form.remark, *verdict.remarks]))
    remarks = [*guesses, *column.remarks]
    return verdict._replace(reason=choices.worded(verdict.reason), remarks=remarks)


def _on_numbers(column: Column, numbers: Numbers, choices: Choices) -> Verdict:
    found: Any = Moments._make(own.item() for own in numbers.moments)
    if not found.varies(column.precision):
        return Verdict(None, "constant" if found.filled else "empty")
    name, form, remarks = column.name, column.form, []
    if numbers.whole and form.kind == "number" and not choices.is_chosen(name):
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
        name,
        form.kind,
        float(found.mean),
        float(found.spread),
        column.precision,
        form.unit,
        form.first_year,
        form.decimal,
        form.dates,
        form.percent,
        float(found.low),
        float(found.high),
    )
    return Verdict(encoder, "", column.n_rows - int(found.filled), remarks)


def _counts_rows(found: Moments, n_rows: int) -> bool:
    """n whole numbers from 0 or 1 on, with just the spread that a count has."""
    if found.low not in (0, 1) or not found.high - found.low + 1 == n_rows > 10:
        return False
    return bool(np.isclose(found.spread, np.sqrt((n_rows**2 - 1) / 12), rtol=1e-9))


def _on_vectors(column: Column, found: Moments) -> Verdict:
    if (infinite := np.isposinf(found.high) | np.isneginf(found.low)).any():
        raise ValueError(
            f"entry {infinite.argmax()} of the vectors in column {column.name!r} has infinity; "
            "give finite numbers, or blanks"
        )
    if not (entries := np.flatnonzero(found.varies(column.precision))).size:
        return Verdict(None, "constant" if found.filled.any() else "empty")
    means, scales = tuple(found.mean[entries].tolist()), tuple(found.spread[entries].tolist())
    ends = float(found.low[entries].min()), float(found.high[entries].max())
    places = column.name, column.form.width, tuple(entries.tolist())
    encoder = Vector(*places, means, scales, column.precision, *ends)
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
