"""The table of predictions that `fit` and `predict` write."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.cli.output import check_output, say
from gpuvol.cli.pool import PoolFile
from gpuvol.cli.writing import table_files, workbooks
from gpuvol.inputs.given import recognize
from gpuvol.labelling.predictions import count_negatives, for_each_row, on_negatives, predictions
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.threads import own_threads
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.design import Design, apply_design
from gpuvol.tables.files.large import LargeTable
from gpuvol.tables.labels.label_files import ROW, typed_cells
from gpuvol.tables.table import Cells, Table, as_text, is_numeric, name_key, unique_names

_KEYS = ("predictions", "low", "high")  # in the JSON report


class Predictions:
    def __init__(self, pool: PoolFile, targets: Sequence[str], inputs: list[Path]) -> None:
        """Refuses a wrong name or place, before any work."""
        self._pool, self._targets, self._arguments = pool, targets, pool.arguments
        ends = ["low", "high"] * bool(self._arguments.interval)
        names = [own for name in targets for own in (name, *(f"{name}_{end}" for end in ends))]
        self._names = unique_names([ROW, *(names if len(targets) > 1 else ["prediction", *ends])])
        ours, wanted = set(map(name_key, self._names)), pool.split(self._arguments.copy)
        self._copied = {  # by the names that they go out under
            f"pool.{name}" if name_key(name) in ours else name: name
            for name in map(pool.table.require, wanted)
        }
        self.copied_for_json: dict[str, Any] = {}
        check_output(
            self._arguments.output, inputs, force=self._arguments.force, disposable=self._is_ours
        )

    def _is_ours(self, path: Path) -> bool:
        """Only what would be written again, and with no column in which labels may be typed."""
        table, copied = self._pool.table, set(self._copied.values())
        if len(self._targets) > 1 or copied & set(map(table.find, self._targets)):
            return False
        if name_key(",".join(table_files.names_in(path))) != name_key(
            ",".join([*self._names, *self._copied])
        ):
            return False
        return not (
            copied
            and any(is_blank(as_text(own[n])).any() for own in table.pieces() for n in copied)
        )

    def deliver(
        self, design: Design, fits: Sequence[Fit], most: int | None = None
    ) -> list[tuple[list[str], dict[str, Any]]]:
        """Write them, or `most` of them. Give each target's warnings, and its part of the JSON."""
        arguments, n_rows, negatives = self._arguments, self._pool.table.n_rows, [0] * len(fits)
        parts, found = self._parts(design, fits, negatives), list[dict[str, Any]]([{}] * len(fits))
        if arguments.json and not arguments.output:
            columns = pa.concat_tables(parts).to_pydict()
            names = np.reshape(self._names[1:], (len(fits), -1))
            found = [
                {key: columns[name] for key, name in zip(_KEYS, own, strict=False)} for own in names
            ]
            copied = {own: columns[name] for name, own in self._copied.items()}
            self.copied_for_json = {"copied": copied} if copied else {}
        elif most is not None and n_rows > most:
            table_files.write(None, [part.slice(0, most) for part in parts][:1])
            say(f"and {n_rows - most:,} more predictions; write them all with -o")
        else:
            if arguments.output and arguments.output.suffix.lower() == ".xlsx":
                workbooks.require_room(n_rows)
            table_files.write(arguments.output, parts)
        if arguments.output:
            say(f"wrote {n_rows:,} predictions to {arguments.output}")
        warnings = map(on_negatives, fits, negatives, ["`gpuvol fit --log`"] * len(fits))
        return list(zip(warnings, found, strict=True))

    def _parts(
        self, design: Design, fits: Sequence[Fit], negatives: list[int]
    ) -> Iterator[pa.Table]:
        """For every row of the pool. A row that was dropped has blanks."""
        for piece in self._pool.table.pieces():
            own = design if isinstance(design.X, np.ndarray) else apply_design(design, piece)
            if design.X is None:  # a saved model, so nothing has been said of this table yet
                self._pool.note(*own.notes)
            columns = [piece.start + np.arange(piece.n_rows)]
            for place, fit in enumerate(fits):
                lines = _values(own.X, fit, self._arguments.interval)
                negatives[place] += count_negatives(fit, lines[0])
                values = np.full((len(lines), piece.n_rows), np.nan)
                values[:, own.rows] = lines
                columns += [pa.array(line, mask=np.isnan(line)) for line in values]
            columns += [self._copy(piece, name) for name in self._copied.values()]
            yield pa.table(columns, names=[*self._names, *self._copied])

    def _copy(self, piece: Table, name: str) -> Cells:
        if not table_files.has_types(self._arguments.output):
            return as_text(piece[name])
        if not isinstance(table := self._pool.table, LargeTable):
            return typed_cells(Columns(piece), name)
        if len(types := table.types.get(name, {})) < 2:
            return piece[name]
        return (
            piece[name].cast(pa.float64(), safe=False)
            if all(map(is_numeric, types))
            else as_text(piece[name])
        )


def with_each_target(reports: list[dict[str, Any]]) -> dict[str, Any]:
    return reports[0] if len(reports) == 1 else {"targets": reports}


def _values(X: Floats, fit: Fit, coverage: float | None) -> Floats:
    """A line of predictions, and with `coverage` one for each end of their intervals."""
    rows = recognize(X, "numpy").pool
    with own_threads():
        if not coverage:
            return predictions(rows, [fit]).T
        reach = NormalDist().inv_cdf((1 + coverage) / 2)
        ends = for_each_row(rows, [fit], lambda own, piece: own.interval(piece, reach).T)
        return np.vstack([predictions(rows, [fit]).T, ends.T])
