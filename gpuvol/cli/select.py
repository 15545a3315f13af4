"""`gpuvol select`: choose the rows to label."""

import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

import gpuvol
from gpuvol.cli.output import check_output, print_json, say, write_csv
from gpuvol.cli.pool import PoolFile, seed_of
from gpuvol.runtime.arrays import NO_ROWS
from gpuvol.runtime.extras import require_extra
from gpuvol.tables import label_files
from gpuvol.tables.table import Table

_DEFAULT_TARGET = "label"
_WORTH_A_BAR = 5e7  # entries
_CONNECT_SECONDS = 10


def run(arguments: Namespace) -> None:
    check_output(arguments.output, [arguments.pool, *arguments.labelled], force=arguments.force)
    with _cluster(arguments.scheduler):
        _select(arguments)


def _select(arguments: Namespace) -> None:
    pool, size, seed = PoolFile(arguments), arguments.size, seed_of(arguments)
    earlier = [pool.read_returned(path) for path in arguments.labelled]
    target = _target(pool, arguments.target, earlier)
    listed = np.unique(np.concatenate([NO_ROWS, *(pool.rows_of(file, target) for file in earlier)]))
    design = pool.design(target)
    keep, _ = pool.lines_of(design, listed)
    n_rows, n_columns = design.X.shape
    if size > n_rows - len(keep):
        raise ValueError(
            f"--size is {size:,}, but only {n_rows - len(keep):,} rows are left to choose"
        )
    lam = pool.lam(design, size + len(keep))
    sampler = gpuvol.VolumeSampler(
        design.X, lam=design.penalties(lam), keep=keep, backend=arguments.backend
    )
    say(f"design matrix: {n_columns} columns with the intercept, rank {sampler.rank}")
    progress = sys.stderr.isatty() and n_rows * n_columns > _WORTH_A_BAR
    rows = sampler.sample(size, rng=seed, progress=progress)
    if n_rows < pool.table.n_rows:
        rows = design.rows[rows]

    if arguments.output or not arguments.json:
        new_target = None if pool.table.find(target) else target
        records = label_files.records_to_label(pool.table.take(rows), rows, new_target)
        write_csv(arguments.output, records)
    beside = f" beside {len(keep):,} earlier ones" if earlier else ""
    where = f"; label them under {target!r} in {arguments.output}" if arguments.output else ""
    say(f"chose {size:,} rows{beside} with --seed {seed}{where}")
    if arguments.json:
        facts = {"seed": seed, "lam": lam, "rank": sampler.rank, "target": target}
        print_json(
            {"rows": rows.tolist(), **facts, "features": design.names[1:], "notes": pool.notes}
        )


def _target(pool: PoolFile, named: str | None, earlier: list[Table]) -> str:
    table = pool.table
    if named:
        if not table.find(named):
            hint = f" (did you mean {close!r}?)" if (close := table.near(named)) else ""
            pool.note(f"{named}: not in the pool, so added as an empty column{hint}")
        return table.find(named) or named
    ours = [label_files.ROW, *(label_files.outgoing_name(table, name) for name in table.names)]
    added = [n for file in earlier for n in file.names if n not in set(map(file.find, ours))]
    target = (
        table.label or next(iter(added), None) or table.find(_DEFAULT_TARGET) or _DEFAULT_TARGET
    )
    role = (
        "is not a feature"
        if table.find(target)
        else "is added, and every other column is a feature"
    )
    pool.note(f"no --target: {target!r} {role}")
    return target


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if not address:
        return nullcontext()
    client = require_extra("distributed", "dask").Client
    try:
        return client(address, timeout=_CONNECT_SECONDS)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}; check --scheduler") from None
