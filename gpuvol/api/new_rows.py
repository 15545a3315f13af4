"""Encode and predict the rows that are given to a fitted estimator."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuvol.inputs.recognize import Input, recognize
from gpuvol.models.features import scaling_of
from gpuvol.models.fitted import FittedModel, has_no_header
from gpuvol.models.model import Responses
from gpuvol.models.predictions import (
    count_negatives,
    matrix_responses,
    pool_responses,
    warnings_on_blank_spectra,
    warnings_on_negatives,
)
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.pool import open_table_for
from gpuvol.runtime.flags import for_python
from gpuvol.tables.design import apply_design
from gpuvol.tables.encoding.new_rows import notes_on_matrix
from gpuvol.tables.frames import as_table
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Header, Spelling, Table, unique_names


class Predicted(NamedTuple):
    responses: list[Responses]  # for each target
    notes: list[str]  # on where the rows are unlike the pool


def is_table_file(X: Any) -> bool:
    return isinstance(X, str | os.PathLike) and not os.fspath(X).lower().endswith(".npy")


@dataclass(frozen=True)
class NewRows:
    """The ways to predict with one model, for each form that new rows may have."""

    fitted: FittedModel
    with_variance: bool

    def by_position(self, X: Input, names: tuple[str, ...]) -> Predicted:
        """Predict a matrix, or a table, whose columns go by these names."""
        design = self.fitted.design
        scaling = scaling_of(design, names)  # None unless all features are plain numbers
        is_named_table = X.is_table and not has_no_header(names)
        if scaling is None or is_named_table:
            table = as_table(X)
            return self._in_table(table if is_named_table else replace(table, names=names))
        responses, moments = matrix_responses(
            X.pool, self.fitted.models, scaling, with_variance=self.with_variance
        )
        n_rows = len(responses[0].mean)
        notes = notes_on_matrix(design._encoders, scaling.columns, moments, n_rows)
        with_blanks = {names[column] for column in np.flatnonzero(moments.n_filled < n_rows)}
        notes += warnings_on_blank_spectra(design, self.fitted.models, with_blanks)
        return Predicted(responses, notes)

    def by_name(self, X: Input) -> Predicted:
        """Predict a table that has the model's columns, among any others, or else a matrix."""
        fitted = self.fitted
        if X.names is None:
            return self.by_position(X, fitted.names_by_position(X.pool.n_columns))
        header = Header(unique_names(X.names), "the frame")
        has_all_names = all(header.find(name) for name in fitted.expected_columns)
        if has_no_header(fitted.pool_columns) and not has_all_names:
            table = as_table(X)
            return self._in_table(replace(table, names=fitted.names_by_position(len(X.names))))
        fitted.check_columns(header)
        if X.is_table:
            return self._in_table(as_table(X))
        # A Dask frame of numbers stays on its workers.
        names = tuple(fitted.expected_columns)
        columns = [X.names[header.names.index(header.require(name))] for name in names]
        frame = X.data[columns]
        if all(dtype.kind in "fiub" for dtype in frame.dtypes):
            return self.by_position(recognize(frame), names)
        return self._in_table(as_table(recognize(frame)))

    def in_file(
        self, path: str | os.PathLike[str], pool_file: tuple[Path, ReadOptions] | None
    ) -> Predicted:
        """Predict a file as `gpuvol predict` would, or the pool's own as its study read it."""
        pool_path, pool_options = pool_file or (None, ReadOptions())
        options = pool_options if Path(path).resolve() == pool_path else ReadOptions()
        journal = Journal()
        table = open_table_for(self.fitted, Path(path), options, journal)
        parts = [self._in_table(piece) for piece in table.pieces()]
        for part in parts:
            journal.note(*part.notes)
        by_target = zip(*(part.responses for part in parts), strict=True)
        return Predicted([_joined(pieces) for pieces in by_target], list(journal.notes))

    def _in_table(self, table: Table) -> Predicted:
        if table.spelling == Spelling():  # A frame has none of its own, so it takes the pool's.
            table = replace(table, spelling=Spelling(blanks=self.fitted.blanks))
        design = apply_design(self.fitted.design, table)
        pool = recognize(design.X).pool
        responses = pool_responses(pool, self.fitted.models, with_variance=self.with_variance)
        warnings = warnings_on_blank_spectra(design, self.fitted.models, design._n_blanks)
        return Predicted(responses, [*design.notes, *warnings])


def warnings_on(fitted: FittedModel, predicted: Predicted) -> list[str]:
    """Return all that is to be said of some predictions. Raise if one is not finite."""
    warnings: list[str] = [for_python(note) for note in predicted.notes]
    for model, responses in zip(fitted.models, predicted.responses, strict=True):
        predictions = model.prediction_from(responses.mean)
        faulty = np.flatnonzero(~np.isfinite(predictions))
        if faulty.size:
            raise ValueError(f"X has infinity in row {faulty[0]}; give finite numbers, or NaN")
        warnings += warnings_on_negatives(model, count_negatives(model, predictions))
    return warnings


def _joined(pieces: tuple[Responses, ...]) -> Responses:
    return Responses(
        mean=np.concatenate([piece.mean for piece in pieces]),
        variance=np.concatenate([piece.variance for piece in pieces]),
    )
