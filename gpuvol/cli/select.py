"""`gpuvol select`: choose the rows to label."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from gpuvol.cli import labels, table_files
from gpuvol.cli.output import check_output, print_json, say, worth_a_bar
from gpuvol.cli.pool import PoolFile, seed_of
from gpuvol.labelling.choice import choose
from gpuvol.labelling.features import Features
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.extras import require_extra
from gpuvol.runtime.threads import own_threads
from gpuvol.runtime.wording import counted
from gpuvol.tables.labels import label_files
from gpuvol.tables.table import Table

_DEFAULT_TARGET = "label"
_CONNECT_SECONDS = 10


def run(arguments: Namespace) -> None:
    inputs = [arguments.pool, *arguments.labelled, *map(Path, arguments.exclude)]
    table_files.require_writable(arguments.output)
    check_output(arguments.output, inputs, force=arguments.force)
    with _cluster(arguments.scheduler):
        _select(arguments)


def _select(arguments: Namespace) -> None:
    pool, seed = PoolFile(arguments), seed_of(arguments)
    earlier = [labels.read_returned(pool, path) for path in arguments.labelled]
    target = _target(pool, arguments.target, earlier)
    in_pool = labels.labels_in_pool(pool, target)[0]
    listed = np.concatenate(
        [NO_ROWS, *(labels.matched(pool, file, target).rows for file in earlier)]
    )
    barred = np.setdiff1d(labels.excluded_rows(pool, arguments.exclude, target), in_pool)
    if arguments.exclude:
        pool.note(f"excluded {counted(len(barred), 'row')}")
    design = pool.design(target)
    known = pool.lines_of(design, np.union1d(np.setdiff1d(listed, barred), in_pool))[0]
    excluded, (n_rows, n_columns) = pool.lines_of(design, barred)[0], design.X.shape
    size = _size(pool, n_rows - len(known) - len(excluded), has_blanks=bool(in_pool.size))

    with own_threads():
        choice = choose(
            Features.of_design(design, arguments.backend),
            size,
            labelled=known,
            excluded=excluded,
            lam=arguments.lam,
            refine=arguments.refine,
            rng=np.random.default_rng(seed),
            with_rank=True,
            progress=worth_a_bar(n_rows, n_columns),
        )
    say(f"design matrix: {n_columns} columns with the intercept, rank {choice.rank}")
    pool.note(*choice.caveats)
    rows = pool.rows_at(design, choice.rows)

    if arguments.output or not arguments.json:
        _write(arguments.output, pool.table.take(rows), rows, target)
    beside = f" beside {len(known):,} earlier ones" if known.size else ""
    where = f"; label them under {target!r} in {arguments.output}" if arguments.output else ""
    say(f"chose {size:,} rows{beside} with --seed {seed}{where}")
    if arguments.json:
        facts = {"seed": seed, "lam": choice.lam, "rank": choice.rank, "target": target}
        print_json(
            {"rows": rows.tolist(), **facts, "features": design.names[1:], "notes": pool.notes}
        )


def _write(path: Path | None, chosen: Table, rows: Positions, target: str) -> None:
    table = label_files.to_label(chosen, rows, target, typed=table_files.has_types(path))
    if path and table_files.has_types(path):
        table_files.write_typed(path, [table], label_files.outgoing_name(chosen, target))
    else:
        table_files.write_small_csv(path, table)


def _size(pool: PoolFile, n_left: int, *, has_blanks: bool) -> int:
    size: int = pool.arguments.size
    if size <= n_left:
        return size
    if not (has_blanks and n_left):
        raise ValueError(f"--size is {size:,}, but only {n_left:,} rows are left to choose")
    pool.note(f"--size is {size:,}, so this takes all {n_left:,} rows that have no label")
    return n_left


def _target(pool: PoolFile, named: str | None, earlier: list[Table]) -> str:
    table = pool.table
    if named:
        if not table.find(named):
            hint = f" (did you mean {close!r}?)" if (close := table.near(named)) else ""
            pool.note(f"{named}: not in the pool, so added as an empty column{hint}")
        return table.find(named) or named
    names = (*table.names, *(table.earlier.names if table.earlier else ()))
    ours = [label_files.ROW, *(label_files.outgoing_name(table, name) for name in names)]
    added = [n for file in earlier for n in file.names if n not in set(map(file.find, ours))]
    target = (
        table.label or next(iter(added), None) or table.find(_DEFAULT_TARGET) or _DEFAULT_TARGET
    )
    role = "not a feature" if table.find(target) else "added, and every other column is a feature"
    pool.note(f"no --target: {target!r} is {role}")
    return target


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if not address:
        return nullcontext()
    client = require_extra("distributed", "dask").Client
    try:
        return client(address, timeout=_CONNECT_SECONDS)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}; check --scheduler") from None
