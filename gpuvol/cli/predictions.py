"""The table of predictions that `fit` and `predict` write."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.cli import table_files, workbooks
from gpuvol.cli.output import check_output, say
from gpuvol.cli.pool import PoolFile
from gpuvol.inputs.given import recognize
from gpuvol.labelling.predictions import for_each_row, on_negatives, predictions
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.threads import own_threads
from gpuvol.tables.design import Design, apply_design
from gpuvol.tables.table import Table, as_text, name_key


def _own_names(arguments: Namespace) -> list[str]:
    return ["row", "prediction", *["low", "high"] * bool(arguments.interval)]


def check_place(arguments: Namespace, inputs: list[Path]) -> None:
    """A file that holds only what this command would write again may be replaced."""
    wanted = name_key(",".join([*_own_names(arguments), *arguments.copy]))

    def is_ours(path: Path) -> bool:
        return name_key(",".join(table_files.names_in(path))) == wanted

    table_files.require_writable(arguments.output)
    check_output(arguments.output, inputs, force=arguments.force, disposable=is_ours)


def copied_columns(pool: PoolFile) -> dict[str, str]:
    """The pool's columns for --copy, by the names that they go out under."""
    ours, copied = _own_names(pool.arguments), {}
    for name in map(pool.table.require, pool.split(pool.arguments.copy)):
        copied[f"pool.{name}" if name_key(name) in ours else name] = name
    return copied


def deliver(pool: PoolFile, design: Design, fit: Fit) -> tuple[dict[str, Any], list[str]]:
    """Write the predictions, or return them for the JSON report. With any warnings about them."""
    negatives: list[int] = []
    report = _delivered(pool, _parts(pool, design, fit, negatives))
    warnings = on_negatives(fit, sum(negatives), "`gpuvol fit --log`")
    for warning in warnings:
        say(f"warning: {warning}")
    return report, warnings


def _delivered(pool: PoolFile, parts: Iterator[pa.Table]) -> dict[str, Any]:
    arguments = pool.arguments
    if arguments.json and not arguments.output:
        columns = pa.concat_tables(parts).to_pydict()
        found = {"predictions": columns["prediction"]}
        found |= {name: columns[name] for name in _own_names(arguments)[2:]}
        copied = {own: columns[name] for name, own in copied_columns(pool).items()}
        return found | ({"copied": copied} if copied else {})
    if table_files.has_types(arguments.output):
        if arguments.output.suffix.lower() == ".xlsx":
            workbooks.require_room(pool.table.n_rows)
        table_files.write_typed(arguments.output, parts)
    else:
        table_files.write_large_csv(arguments.output, parts)
    if arguments.output:
        say(f"wrote {pool.table.n_rows:,} predictions to {arguments.output}")
    return {}


def _parts(pool: PoolFile, design: Design, fit: Fit, negatives: list[int]) -> Iterator[pa.Table]:
    """For every row of the pool. A row that was dropped has blanks."""
    copied, start = copied_columns(pool), 0
    for piece in pool.table.pieces():
        own = design if isinstance(design.X, np.ndarray) else _encoded(pool, design, piece)
        values = np.full((len(_own_names(pool.arguments)) - 1, piece.n_rows), np.nan)
        values[:, own.rows] = _values(own.X, fit, pool.arguments.interval)
        negatives.append(int((values[0] < 0).sum()))
        columns = [np.arange(start, start + piece.n_rows)]
        columns += [pa.array(line, mask=np.isnan(line)) for line in values]
        columns += [as_text(piece[name]) for name in copied.values()]
        yield pa.table(columns, names=[*_own_names(pool.arguments), *copied])
        start += piece.n_rows


def _encoded(pool: PoolFile, design: Design, piece: Table) -> Design:
    own = apply_design(design, piece)
    if design.X is None:  # a saved model, so nothing has been said of this table yet
        pool.note(*own.notes)
    return own


def _values(X: Floats, fit: Fit, coverage: float | None) -> Floats:
    """A line of predictions, and with `coverage` one for each end of their intervals."""
    if not len(X):
        return X[:, 0]
    rows = recognize(X, "numpy").pool
    with own_threads():
        if not coverage:
            return predictions(rows, [fit]).T
        reach = NormalDist().inv_cdf((1 + coverage) / 2)
        ends = for_each_row(rows, [fit], lambda own, piece: own.interval(piece, reach).T)
        return np.vstack([predictions(rows, [fit]).T, ends.T])
