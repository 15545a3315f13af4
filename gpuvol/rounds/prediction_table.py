"""The table of predictions for every row of a pool, made a part at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.inputs.recognize import recognize
from gpuvol.models.model import Model
from gpuvol.models.predictions import count_negatives, pool_responses, warnings_on_blank_spectra
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.labelling import Labelling
from gpuvol.rounds.options import name_list
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.threads import managed_threads
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.design import Design, apply_design
from gpuvol.tables.label_files.measurements import as_cells
from gpuvol.tables.label_files.outgoing import ROW, typed_cells
from gpuvol.tables.reading.large import LargeTable
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import (
    Cells,
    Header,
    Table,
    as_text,
    is_numeric,
    is_text,
    name_key,
    unique_names,
)
from gpuvol.tables.writing import table_files


class PredictionTable:
    """Its columns are `row`, each target's prediction and interval, and copies of the pool's."""

    def __init__(
        self,
        pool: PoolTable,
        targets: Sequence[str],
        *,
        coverage: float | None,
        columns_to_copy: Sequence[str],
        typed: bool,
        labelling: Labelling | None,
    ) -> None:
        """With `coverage` there are intervals. With `typed`, copies are not all made text.

        With a `labelling`, the ids are copied too, and a target's copy has all of its labels.
        """
        self._ledger = labelling.ledger if labelling else None
        self._id_column = labelling.ids.column if labelling and labelling.ids else None
        self._pool = pool
        self._targets = targets
        self._coverage = coverage
        self._typed = typed
        self.names = unique_names([ROW, *self._value_names()])
        self.copied = {}  # the pool's name for each copy, by its name here
        taken = {name_key(name) for name in self.names}
        labelled = Header(tuple(targets) if labelling else (), "the targets")
        for column in [*name_list(self._id_column), *columns_to_copy]:
            name = pool.find(column) or labelled.find(column) or pool.require(column)
            self.copied[f"pool.{name}" if name_key(name) in taken else name] = name
        self.n_negatives = [0] * len(targets)  # counted as the parts are made

    def _value_names(self) -> list[str]:
        ends = ["low", "high"] if self._coverage else []
        if len(self._targets) == 1:
            return ["prediction", *ends]
        names = []
        for target in self._targets:
            names += [target, *(f"{target}_{end}" for end in ends)]
        return names

    def is_earlier_result(self, path: Path) -> bool:
        """Return whether a file may be overwritten: it has just these columns, none for labels."""
        copied = set(self.copied.values())
        target_columns = {self._pool.find(target) or target for target in self._targets}
        if len(self._targets) > 1 or copied & target_columns:
            return False
        header = ",".join([*self.names, *self.copied])
        if name_key(",".join(table_files.names_in(path))) != name_key(header):
            return False
        return not (copied and self._has_blanks(copied))

    def _has_blanks(self, columns: set[str]) -> bool:
        pieces = self._pool.pieces()
        return any(is_blank(as_text(piece[name])).any() for piece in pieces for name in columns)

    def parts(
        self, design: Design, models: Sequence[Model], journal: Journal
    ) -> Iterator[pa.Table]:
        """Yield the table in parts. A row that was dropped from the design has blanks."""
        for piece in self._pool.pieces():
            # An X in memory is this pool's own, and the pool is then a single piece.
            is_encoded = isinstance(design.X, np.ndarray)
            encoded = design if is_encoded else apply_design(design, piece)
            is_saved_design = design.X is None  # Then nothing has been said of this table yet.
            if is_saved_design:
                journal.note(*encoded.notes)
                journal.note(*warnings_on_blank_spectra(design, models, encoded._n_blanks))
            columns = [piece.start + np.arange(piece.n_rows)]
            for index, model in enumerate(models):
                results = self._predict(encoded.X, model)
                self.n_negatives[index] += count_negatives(model, results[:, 0])
                for result in results.T:
                    values = np.full(piece.n_rows, np.nan)
                    values[encoded.rows] = result
                    columns.append(pa.array(values, mask=np.isnan(values)))
            columns += [self._copy(piece, name) for name in self.copied.values()]
            yield pa.table(columns, names=[*self.names, *self.copied])

    def _predict(self, X: Floats, model: Model) -> Floats:
        """Return a column of predictions, and with intervals one for each of their ends."""
        pool = recognize(X, "numpy").pool
        with managed_threads():
            (responses,) = pool_responses(pool, [model], with_variance=bool(self._coverage))
        predictions = model.prediction_from(responses.mean)[:, None]
        if not self._coverage:
            return predictions
        return np.hstack([predictions, model.interval_from(responses, self._coverage)])

    def _copy(self, piece: Table, name: str) -> Cells:
        """Return a column of the pool, with any labels from files put in."""
        cells = self._own_cells(piece, name) if piece.find(name) else pa.nulls(piece.n_rows)
        if self._ledger is None or name not in self._targets:
            return cells
        rows = self._ledger.with_given_label(name)
        if not rows.size:
            return cells
        labels = [self._ledger.label(name, row) for row in rows.tolist()]
        given = as_cells(labels, typed=self._typed and is_numeric(cells.type))
        places = pc.index_in(piece.start + np.arange(piece.n_rows), pa.array(rows))
        own = as_text(cells) if is_text(given) else cells
        return pc.coalesce(given.take(places), own.cast(given.type, safe=False))

    def _own_cells(self, piece: Table, name: str) -> Cells:
        """Return a column of the pool, in a type that is the same for all parts."""
        if not self._typed or name == self._id_column:
            return as_text(piece[name])
        if not isinstance(self._pool, LargeTable):
            return typed_cells(Columns(piece), name)
        types_in_files = self._pool.types.get(name, {})
        if len(types_in_files) < 2:
            return piece[name]
        if all(is_numeric(kind) for kind in types_in_files):
            return piece[name].cast(pa.float64(), safe=False)
        return as_text(piece[name])
