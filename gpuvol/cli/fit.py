"""`gpuvol fit`: fit on the labels that came back, and predict for the whole pool."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gpuvol.algorithms.linalg import rank
from gpuvol.api.pools import open_where_it_is
from gpuvol.api.regression import fit_subset
from gpuvol.cli.output import aligned, check_output, print_json, say, whole_file
from gpuvol.cli.pool import PoolFile
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables import label_files
from gpuvol.tables.design import Design
from gpuvol.tables.large import EncodedRows

_HEADER = b"row,prediction\n"


def run(arguments: Namespace) -> None:
    inputs, output = [arguments.pool, *arguments.labelled], arguments.output
    check_output(output, inputs, force=arguments.force, disposable=_HEADER)
    pool = PoolFile(arguments)
    target = pool.table.find(arguments.target) or arguments.target
    rows, labels = _labels(pool, arguments.labelled, target)
    design = pool.design(target)
    lines, present = pool.lines_of(design, rows)
    if not lines.size:
        raise ValueError(f"no row has a label under {target!r}; fill in that column first")
    lam = pool.lam(design, len(lines))
    coef = fit_subset(design.X, lines, labels[present], lam=design.penalties(lam))
    seen = rank(open_where_it_is(design.X).take(lines))
    say(f"fitted {len(coef)} coefficients on {len(lines):,} labels, rank {seen}, --lam {lam:g}")
    if seen < len(coef) and not lam:
        say("warning: the labelled rows leave some coefficients open; label more, or set --lam")

    restated = design.original_units(coef).tolist()
    predictions = _predictions(design, coef, pool.table.n_rows)
    if output or not arguments.json:
        _write(output, predictions)
    if arguments.json:
        slopes = dict(zip(design.names[1:], restated[1:], strict=True))
        report = {"target": target, "intercept": restated[0], "coefficients": slopes}
        report |= {"n_labels": len(lines), "lam": lam, "rank": seen, "notes": pool.notes}
        if not output:
            report["predictions"] = [v for part in predictions for v in _nullable(part).to_pylist()]
        print_json(report)
        return
    records = [(name, f"{value:.6g}") for name, value in zip(design.names, restated, strict=True)]
    (print if output else say)(aligned([("feature", "coefficient"), *records]))
    if output:
        say(f"wrote {pool.table.n_rows:,} predictions to {output}")


def _labels(pool: PoolFile, paths: list[Path], target: str) -> tuple[Positions, Floats]:
    found: dict[int, float] = {}
    for path in paths:
        returned = pool.read_returned(path)
        rows = pool.rows_of(returned, target)
        values = label_files.label_values(returned, pool.table, target)
        filled = ~np.isnan(values)
        blank = "" if filled.all() else f", {np.count_nonzero(~filled):,} still blank"
        say(f"{path}: {np.count_nonzero(filled):,} labels{blank}")
        for row, value in zip(rows[filled].tolist(), values[filled].tolist(), strict=True):
            if found.setdefault(row, value) != value:
                raise ValueError(
                    f"row {row} is labelled both {found[row]} and, in {path}, {value}; keep one"
                )
    rows = np.array(sorted(found), dtype=np.int64)
    return rows, np.array([found[row] for row in rows.tolist()])


def _predictions(design: Design, coef: Floats, n_rows: int) -> Iterator[Floats]:
    """For every row of the pool, in parts. NaN for a row that was dropped."""
    if isinstance(design.X, EncodedRows):
        yield from (part @ coef for part in design.X.parts())
    else:
        predictions = np.full(n_rows, np.nan)
        predictions[design.rows] = design.X @ coef
        yield predictions


def _nullable(values: Floats) -> pa.Array:
    return pa.array(values, mask=np.isnan(values))


def _write(path: Path | None, predictions: Iterator[Floats]) -> None:
    with whole_file(path) as file:
        file.write(_HEADER)
        first = 0
        for part in predictions:
            table = pa.table({"row": np.arange(first, first + len(part)), "y": _nullable(part)})
            text = pa.BufferOutputStream()
            pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(include_header=False))
            file.write(text.getvalue())
            first += len(part)
