"""Deliver the predictions of `fit` and `predict`: to a file, to standard output, or in JSON."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.cli.output import plain, print_json, say, say_note
from gpuvol.models.model import Model
from gpuvol.models.predictions import warnings_on_negatives
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.labelling import Labelling
from gpuvol.rounds.options import split_names
from gpuvol.rounds.prediction_table import PredictionTable
from gpuvol.tables.design import Design
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.writing import table_files, workbooks
from gpuvol.tables.writing.files import check_output

_JSON_KEYS = ("predictions", "low", "high")


class PredictionOutput:
    """Where the flags send the predictions."""

    def __init__(
        self,
        arguments: Namespace,
        pool: PoolTable,
        targets: Sequence[str],
        inputs: list[Path],
        labelling: Labelling | None = None,
    ) -> None:
        """Refuse, before any work, a column that is not there or a file that must be kept."""
        self._path: Path | None = arguments.output
        self._goes_into_json = arguments.json and not self._path
        self._n_rows = pool.n_rows
        self._table = PredictionTable(
            pool,
            targets,
            coverage=arguments.interval,
            columns_to_copy=split_names(pool, arguments.copy),
            typed=table_files.has_types(self._path),
            labelling=labelling,
        )
        self._json_columns: dict[str, list[Any]] = {}
        check_output(
            self._path, inputs, force=arguments.force, disposable=self._table.is_earlier_result
        )

    def deliver(
        self, design: Design, models: Sequence[Model], journal: Journal, max_rows: int | None = None
    ) -> list[list[str]]:
        """Write the predictions, or only the first `max_rows`. Return each target's warnings.

        Predictions that belong in the JSON are only kept, for `print_json`.
        """
        parts = self._table.parts(design, models, journal)
        if self._goes_into_json:
            self._json_columns = pa.concat_tables(parts).to_pydict()
        elif max_rows is not None and self._n_rows > max_rows:
            # All parts are made, so that the warnings are about every row.
            heads = [part.slice(0, max_rows) for part in parts]
            table_files.write(None, heads[:1])
            say(f"and {self._n_rows - max_rows:,} more predictions; write them all with -o")
        else:
            self._write(parts)
        return [
            warnings_on_negatives(model, n_negatives)
            for model, n_negatives in zip(models, self._table.n_negatives, strict=True)
        ]

    def _write(self, parts: Iterator[pa.Table]) -> None:
        if self._path and self._path.suffix.lower() == ".xlsx":
            workbooks.require_room(self._n_rows)
        for note in table_files.write(self._path, parts):
            say_note(note)
        if self._path:
            say(f"wrote {self._n_rows:,} predictions to {self._path}")

    def print_json(self, reports: list[dict[str, Any]], notes: Sequence[str]) -> None:
        """Print a report for each target, with its predictions unless those went to a file."""
        for report in reports:
            report["warnings"] = plain(report["warnings"])
        columns = self._json_columns
        if columns:
            # After the row number, each target has its prediction, and any interval's two ends.
            names_by_target = np.reshape(self._table.names[1:], (len(reports), -1))
            for report, names in zip(reports, names_by_target, strict=True):
                report |= {key: columns[name] for key, name in zip(_JSON_KEYS, names, strict=False)}
        result: dict[str, Any] = reports[0] if len(reports) == 1 else {"targets": reports}
        result["notes"] = plain(notes)
        if columns and self._table.copied:
            copies = self._table.copied.items()
            result["copied"] = {pool_name: columns[name] for name, pool_name in copies}
        print_json(result)
