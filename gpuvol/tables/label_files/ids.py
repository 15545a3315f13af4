"""Find a pool's rows by the user's own ids. These are text, so 0012 is not 12."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.label_files.outgoing import outgoing_name
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Cells, Table, as_text, concatenate


@dataclass(frozen=True)
class Ids:
    """A pool's column of ids, in which every row has one of its own."""

    pool: PoolTable
    column: str
    texts: Cells

    @classmethod
    def read(cls, pool: PoolTable, column: str) -> Self:
        name = pool.require(column)
        texts = concatenate(_tidy(piece[name]) for piece in pool.pieces())
        where = f"column {name!r} of {pool.source}"
        blank_rows = np.flatnonzero(pc.equal(texts, ""))
        if blank_rows.size:
            raise ValueError(
                f"{where} has no id in row {some_of(blank_rows.tolist())}; give it one"
            )
        repeated = _repeated(texts).to_pylist()
        if repeated:
            raise ValueError(
                f"{where} has the id {some_of(repeated)} more than once; give each row its own"
            )
        return cls(pool, name, texts)

    def column_in(self, table: Table) -> str | None:
        """Return the column of a label file that has the ids."""
        return table.find(outgoing_name(self.pool, self.column))

    def has_any(self, cells: Cells) -> bool:
        return bool(pc.any(pc.is_in(_tidy(cells), self.texts)).as_py())

    def rows_of(self, cells: Cells, source: str) -> tuple[Positions, tuple[str, ...]]:
        """Return the row of each id, and any notes. Raise at an id that is not the pool's."""
        given = concatenate([_tidy(cells)])
        rows = pc.index_in(given, self.texts)
        notes: tuple[str, ...] = ()
        has_lost_zeros = pc.all(pc.equal(given, _without_zeros(given))).as_py()
        if rows.null_count:
            rows, notes = self._allowing_for_zeros(given, rows, source)
        if has_lost_zeros:
            notes += self._notes_on_twins(given, source)
        return np.asarray(rows, dtype=np.int64), notes

    def _allowing_for_zeros(
        self, given: Cells, exact_rows: Cells, source: str
    ) -> tuple[Cells, tuple[str, ...]]:
        """Match the ids that the pool has only with other zeros, as a spreadsheet leaves them."""
        in_pool = _without_zeros(self.texts)
        bare = _without_zeros(given)
        rows = pc.coalesce(exact_rows, pc.index_in(bare, in_pool))
        if rows.null_count:
            raise self._unknown_error(given.filter(rows.is_null()).to_pylist(), source)
        is_inexact = exact_rows.is_null()
        ambiguous = bare.filter(pc.and_(is_inexact, pc.is_in(bare, _repeated(in_pool))))
        if len(ambiguous):
            twins = self.texts.filter(pc.equal(in_pool, ambiguous[0])).to_pylist()
            raise ValueError(
                f"{source} has the id {ambiguous[0].as_py()!r}, which may be any of "
                f"{some_of(twins)} if a spreadsheet has dropped its zeros; save the ids as text"
            )
        example = given.filter(is_inexact)[0].as_py()
        match = self.texts.take(rows.filter(is_inexact))[0].as_py()
        note = (
            f"{source}: {counted(exact_rows.null_count, 'id')} matched but for zeros, which a "
            f"spreadsheet drops, so that {example!r} is {match!r}"
        )
        return rows, (note,)

    def _notes_on_twins(self, given: Cells, source: str) -> tuple[str, ...]:
        """Say if an id is also what a spreadsheet would make of another row's."""
        numbers = given.filter(pc.match_substring_regex(given, r"^[\d.]+$"))
        if not len(numbers):
            return ()
        twins = _repeated(_without_zeros(self.texts))
        doubtful = numbers.filter(pc.is_in(numbers, twins)).to_pylist()
        if not doubtful:
            return ()
        return (
            f"{source}: took the id {some_of(doubtful)} as it stands, though the pool also has "
            "it with more zeros; if a spreadsheet has dropped those, save the ids as text",
        )

    def _unknown_error(self, unknown: list[str], source: str) -> ValueError:
        if "" in unknown:
            return ValueError(f"{source} has a line with no {self.column!r}; give each its id")
        like = self.texts.filter(pc.equal(pc.utf8_lower(self.texts), unknown[0].lower()))
        advice = "mend it, and if a spreadsheet has made it a number or a date, save it as text"
        if len(like):
            advice = f"did you mean {like[0].as_py()!r}?"
        return ValueError(
            f"{source} has the id {some_of(unknown)}, which is not in column {self.column!r} of "
            f"{self.pool.source}; {advice}"
        )

    def require_distinct(self, rows: Positions, source: str, cure: str) -> None:
        repeated = _repeated(self.texts.take(rows)).to_pylist()
        if repeated:
            raise ValueError(f"{source} has the id {some_of(repeated)} more than once; {cure}")


def _tidy(cells: Cells) -> Cells:
    """Return ids without spaces around them, or the apostrophe that we write before a formula."""
    texts = pc.fill_null(pc.cast(as_text(cells), pa.large_string()), "")
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(texts), r"^'([-=+@])", r"\1")


def _without_zeros(texts: Cells) -> Cells:
    """Return ids that look like numbers as a spreadsheet shows them: 12 for 0012 and for 12.0."""
    texts = pc.replace_substring_regex(texts, r"^0+(\d+(\.\d+)?)$", r"\1")
    return pc.replace_substring_regex(texts, r"^(\d+)(?:\.0+|(\.\d*[1-9])0+)$", r"\1\2")


def _repeated(texts: Cells) -> Cells:
    counts = pc.value_counts(texts)
    return counts.field("values").filter(pc.greater(counts.field("counts"), 1))
