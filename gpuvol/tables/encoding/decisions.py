"""Decide whether each column becomes features, and word what the user is told about it.

1. `read_column` parses a column and sums it up as `ColumnFacts`. Those of the parts of a large
   table can be merged.
2. `decide_column` turns the facts into a `Decision`: an encoder, or a reason to leave it out.
3. `describe` turns the decisions into notes.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuvol.backends.host import host_block_maker
from gpuvol.linalg.moments import Moments
from gpuvol.runtime.arrays import CACHED_VALUES, Floats, Positions, spans
from gpuvol.runtime.flags import cures, flag
from gpuvol.runtime.notes import Note, NoteKind, kind_of
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.categories import (
    BLANK_LEVEL,
    MOST_SPELLINGS,
    SpellingCounts,
    Spellings,
    count_levels,
)
from gpuvol.tables.cells.columns import Columns, Parsed
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.encoding.encoders import Encoder, OneHot, Standardized, Vector
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.table import Header, is_default_name

_MOST_LEVELS = 200  # a column with more is taken for an id or for free text

_BAD_CELL_ADVICE = cures(
    "mend the cell",
    f"call it a blank with {flag('--na')}",
    f"use {flag('--drop')} or {flag('--categorical')} on the column",
)

# Names that suggest that whole numbers are no measurements: customer_id, "No.", zip.
_ID_NAME = re.compile(r"(?i:(.*[_ .-])?(id|uuid)|key|idx|index|row|unnamed: \d+)|.*[a-z](Id|ID)")
_COUNTER_NAME = re.compile(
    r"(?i)(.*[_ .-])?(#|no\.?|nr\.?|num|number|index|idx|rows?|serial|seq)"
    r"|obs|observation|record|instant|instance|case|sample|line|row[_ .]?(names?|num|number)|\.+1"
)
_CODE_NAME = re.compile(r"(?i)(.*[_ .-])?(code|zip|zipcode|postcode|fips|sku|plz)")


# 1. The facts


class NumberSummary(NamedTuple):
    """Sums up a column of numbers, or each entry of a column of vectors."""

    moments: Moments
    all_whole: bool

    def merged(self, other: "NumberSummary") -> "NumberSummary":
        return NumberSummary(
            moments=self.moments.merged(other.moments), all_whole=self.all_whole and other.all_whole
        )


class ColumnFacts(NamedTuple):
    """All that is needed to decide on a column, without its cells."""

    name: str
    form: Form
    summary: NumberSummary | SpellingCounts | None  # None if it was not worth reading
    n_rows: int
    precision: float
    blanks: tuple[str, ...]  # the texts that the user has called blank
    remarks: Sequence[str]  # what reading it had to assume
    n_filled_where_labelled: int

    def merged(self, other: "ColumnFacts") -> "ColumnFacts":
        """Return the facts about two parts of a column together."""
        form = replace(
            self.form,
            decimal=self.form.decimal or other.form.decimal,
            dates=self.form.dates or other.form.dates,
            percent=self.form.percent if self.form.percent == other.form.percent else None,
            symbols=self.form.symbols or other.form.symbols,
        )
        summary: Any = self.summary  # of the same class in every part
        return self._replace(
            form=form,
            summary=None if summary is None else summary.merged(other.summary),
            n_rows=self.n_rows + other.n_rows,
            precision=max(self.precision, other.precision),
            remarks=list(dict.fromkeys([*self.remarks, *other.remarks])),
            n_filled_where_labelled=self.n_filled_where_labelled + other.n_filled_where_labelled,
        )


def read_column(
    columns: Columns, name: str, form: Form, options: EncodingOptions
) -> tuple[Parsed | None, ColumnFacts]:
    """Return a column's values and its facts, from a table or from one part of a large one."""
    table = columns.table
    parsed = None
    summary = None
    n_filled_where_labelled = 0
    if _is_worth_reading(table, name, form, options):
        parsed = columns.read(name, form, _BAD_CELL_ADVICE)
        summary = _summarize(parsed, is_requested=options.is_requested(name))
        form = columns.form_as_read(name, form)
        labelled = options.labelled - table.start
        labelled = labelled[(labelled >= 0) & (labelled < table.n_rows)]
        n_filled_where_labelled = _count_filled(parsed, labelled)
    facts = ColumnFacts(
        name=name,
        form=form,
        summary=summary,
        n_rows=table.n_rows,
        precision=columns.precision(name),
        blanks=table.spelling.blanks,
        remarks=columns.remarks[name],
        n_filled_where_labelled=n_filled_where_labelled,
    )
    return parsed, facts


def _is_worth_reading(table: Header, name: str, form: Form, options: EncodingOptions) -> bool:
    """Return False for ragged lists, and for row names that the user has not asked for."""
    is_ragged = form.kind == "vector" and not form.width
    if not is_ragged:
        return name != table.row_names or options.is_requested(name)
    if options.is_requested(name):
        raise ValueError(
            f"column {name!r} of {table.source} has lists of different lengths; "
            "give them all one length, or leave it out"
        )
    return False


def _summarize(parsed: Parsed, *, is_requested: bool) -> NumberSummary | SpellingCounts:
    """Count the spellings of categories, or find the moments of numbers or vectors."""
    if isinstance(parsed, Spellings):
        return SpellingCounts.of(parsed, limit=inf if is_requested else MOST_SPELLINGS)
    if parsed.ndim > 1:
        make_block = host_block_maker(parsed.shape)
        return NumberSummary(moments=make_block(parsed, 0).moments(), all_whole=False)
    has_fractions = _has_fractions(parsed[:100]) or _has_fractions(parsed)  # a quick look first
    span_moments = (Moments.of_column(parsed[span]) for span in spans(len(parsed), CACHED_VALUES))
    return NumberSummary(moments=reduce(Moments.merged, span_moments), all_whole=not has_fractions)


def _has_fractions(values: Floats) -> bool:
    return bool((np.floor(values) < values).any())


def _count_filled(parsed: Parsed, rows: Positions) -> int:
    """Return how many of these rows are not blank."""
    if not rows.size:
        return 0
    if isinstance(parsed, Spellings):
        texts = parsed.distinct.take(parsed.codes[rows])
        return int((~is_blank(texts, parsed.blanks)).sum())
    has_nan = np.isnan(parsed[rows].reshape(len(rows), -1)).any(axis=1)
    return int((~has_nan).sum())


# 2. The decision


class Decision(NamedTuple):
    """What becomes of a column."""

    encoder: Encoder | None  # None if it is left out
    reason: str = ""  # why it is left out
    n_blanks: int = 0
    remarks: Sequence[str] = ()
    advice: str = ""  # how to keep a column that is left out


def decide_column(column: ColumnFacts, options: EncodingOptions) -> Decision:
    """Return a column's encoder, or the reason to leave it out, with all that was assumed."""
    summary = column.summary
    is_vector = column.form.kind == "vector"
    if summary is None:
        return Decision(None, reason="lists of different lengths" if is_vector else "row names")
    if isinstance(summary, SpellingCounts):
        decision = _decide_categories(column, summary, options)
    elif is_vector:
        decision = _decide_vectors(column, summary.moments)
    else:
        decision = _decide_numbers(column, summary, options)

    may_be_left_out = decision.encoder is not None and not options.is_requested(column.name)
    n_filled = column.n_rows - decision.n_blanks
    if may_be_left_out and is_another_outcome(
        column.n_rows, n_filled, len(options.labelled), column.n_filled_where_labelled
    ):
        decision = Decision(
            None,
            reason="known only for labelled rows, so an outcome",
            n_blanks=decision.n_blanks,
            advice=f"{flag_that_keeps(column.form)} keeps it",
        )

    remarks = [column.form.remark, *decision.remarks, *column.remarks]
    return decision._replace(remarks=[remark for remark in remarks if remark])


def flag_that_keeps(form: Form) -> str:
    """Return the flag that makes a column a feature, and leaves all others as they are."""
    return flag("--categorical" if form.kind == "category" else "--numeric")


def is_another_outcome(n_rows: int, n_filled: int, n_labelled: int, n_filled_labelled: int) -> bool:
    """Return whether a column was measured along with the labels, and so cannot predict them.

    It is then filled only where there are labels, or on most of those rows and hardly elsewhere.
    """
    n_unlabelled = n_rows - n_labelled
    n_filled_elsewhere = n_filled - n_filled_labelled
    if not n_filled_labelled or not n_unlabelled:
        return False
    if n_filled_elsewhere <= 0:
        return True
    on_most_labelled = 2 * n_filled_labelled >= n_labelled
    hardly_elsewhere = (
        4 * n_filled_elsewhere <= n_filled_labelled and 10 * n_filled_elsewhere < n_unlabelled
    )
    return on_most_labelled and hardly_elsewhere


def _decide_numbers(
    column: ColumnFacts, summary: NumberSummary, options: EncodingOptions
) -> Decision:
    """Standardize a column, unless it is constant or looks like an id."""
    moments: Any = Moments._make(array.item() for array in summary.moments)  # as Python floats
    if not moments.varies(column.precision):
        return Decision(None, reason="constant" if moments.n_filled else "empty")

    name = column.name
    form = column.form
    remarks = []
    if summary.all_whole and form.kind == "number" and not options.is_requested(name):
        counts_rows = _counts_rows(moments, column.n_rows)
        is_index = counts_rows and (is_default_name(name) or _COUNTER_NAME.fullmatch(name))
        could_be_distinct = moments.high - moments.low + 1 >= moments.n_filled
        is_id = could_be_distinct and _ID_NAME.fullmatch(name)
        if is_index or is_id:
            return Decision(None, reason="looks like an id", advice=f"{flag('--numeric')} keeps it")
        if counts_rows:
            remarks.append(f"counts the rows, and is kept; if it is an index, use {flag('--drop')}")
        elif _ID_NAME.fullmatch(name) or _CODE_NAME.fullmatch(name):
            remarks.append(f"read as a quantity; if these are codes, use {flag('--categorical')}")

    encoder = Standardized(
        column=name,
        kind=form.kind,
        mean=float(moments.mean),
        scale=float(moments.spread),
        precision=column.precision,
        unit=form.unit,
        first_year=form.first_year,
        decimal=form.decimal,
        dates=form.dates,
        percent=form.percent,
        symbols=form.symbols,
        low=float(moments.low),
        high=float(moments.high),
    )
    return Decision(encoder, n_blanks=column.n_rows - int(moments.n_filled), remarks=remarks)


def _counts_rows(moments: Moments, n_rows: int) -> bool:
    """Return whether whole numbers have the range and the spread of 0 to n − 1, or of 1 to n."""
    has_range_of_a_count = moments.low in (0, 1) and moments.high - moments.low + 1 == n_rows
    if n_rows <= 10 or not has_range_of_a_count:
        return False
    spread_of_a_count = np.sqrt((n_rows**2 - 1) / 12)
    return bool(np.isclose(moments.spread, spread_of_a_count, rtol=1e-9))


def _decide_vectors(column: ColumnFacts, moments: Moments) -> Decision:
    """Standardize the entries that vary, if there are any."""
    is_infinite = np.isposinf(moments.high) | np.isneginf(moments.low)
    if is_infinite.any():
        raise ValueError(
            f"entry {is_infinite.argmax()} of the vectors in column {column.name!r} has infinity; "
            "give finite numbers, or blanks"
        )
    entries = np.flatnonzero(moments.varies(column.precision))
    if not entries.size:
        return Decision(None, reason="constant" if moments.n_filled.any() else "empty")
    encoder = Vector(
        column=column.name,
        width=column.form.width,
        entries=tuple(entries.tolist()),
        means=tuple(moments.mean[entries].tolist()),
        scales=tuple(moments.spread[entries].tolist()),
        precision=column.precision,
        low=float(moments.low[entries].min()),
        high=float(moments.high[entries].max()),
    )
    return Decision(encoder, n_blanks=column.n_rows - int(moments.n_filled[entries].min()))


def _decide_categories(
    column: ColumnFacts, summary: SpellingCounts, options: EncodingOptions
) -> Decision:
    """One-hot encode a column, unless it has one level, or so many that they are no categories."""
    if summary.counts is None:
        return _leave_out_free_text(f"over {MOST_SPELLINGS:,}")
    keep_case = column.name in options.keep_case
    counts, remarks = count_levels(summary.counts, column.blanks, keep_case=keep_case)
    n_blanks = counts.get(BLANK_LEVEL, 0)
    n_filled = column.n_rows - n_blanks
    if len(counts) == 1:
        return Decision(None, reason="constant" if n_filled else "empty", remarks=remarks)

    n_levels = len(counts) - 1 if n_blanks else len(counts)
    has_too_many_levels = n_levels > min(_MOST_LEVELS, max(n_filled / 2, 10))
    all_differ = n_levels == n_filled and n_filled > 3
    if (has_too_many_levels or all_differ) and not options.is_requested(column.name):
        return _leave_out_free_text(f"{n_levels:,}")

    baseline = max(counts, key=lambda level: counts[level])
    levels = tuple(level for level in counts if level != baseline)
    encoder = OneHot(column=column.name, baseline=baseline, levels=levels, keep_case=keep_case)
    return Decision(encoder, n_blanks=n_blanks, remarks=remarks)


def _leave_out_free_text(how_many: str) -> Decision:
    reason = f"{how_many} different texts, so an id or free text"
    return Decision(None, reason=reason, advice=f"{flag('--categorical')} keeps it")


# 3. The notes


def describe(source: str, decisions: dict[str, Decision], missing: str) -> tuple[str, ...]:
    """Return the notes on each named column. Raise at any blank if `missing` is "error"."""
    notes: list[str] = []
    for name, decision in decisions.items():
        encoder = decision.encoder
        if encoder is None:
            advice = f"; {decision.advice}" if decision.advice else ""
            notes.append(Note(f"{name}: left out ({decision.reason}){advice}", NoteKind.LEFT_OUT))
        elif encoder.note:
            notes.append(Note(f"{name}: {encoder.note}", NoteKind.ROUTINE))
        notes += [f"{name}: {remark}" for remark in decision.remarks]
        if encoder is not None and decision.n_blanks:
            notes.append(_blank_note(source, name, encoder, decision.n_blanks, missing))
    return tuple(notes)


def _blank_note(source: str, name: str, encoder: Encoder, n_blanks: int, missing: str) -> Note:
    """Say what becomes of a column's blanks, or raise if they are not allowed."""
    blanks = counted(n_blanks, "blank cell")
    if missing == "error":
        raise ValueError(
            f"column {name!r} of {source} has {blanks}; "
            "fill them in, or set missing to 'fill' or 'drop'"
        )
    if missing == "drop":
        return Note(f"{name}: {blanks}, whose rows are dropped", NoteKind.OTHER)
    kind = NoteKind.OTHER if isinstance(encoder, OneHot) else NoteKind.ROUTINE
    return Note(f"{name}: {blanks}, {encoder.blank_note}", kind)


def count_blanks(decisions: dict[str, Decision]) -> dict[str, int]:
    """Return the number of blanks in each column that has any."""
    return {name: decision.n_blanks for name, decision in decisions.items() if decision.n_blanks}


def left_out(notes: Sequence[str]) -> list[str]:
    """Return the notes about columns that are no features."""
    return [note for note in notes if kind_of(note) is NoteKind.LEFT_OUT]
