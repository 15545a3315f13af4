"""`gpuvol select`: choose the rows to label."""

from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from gpuvol.cli import constraints, labels
from gpuvol.cli.output import check_output, print_json, say, worth_a_bar
from gpuvol.cli.pool import PoolFile, seed_of
from gpuvol.cli.writing import table_files
from gpuvol.labelling.choice import choose
from gpuvol.labelling.features import Features
from gpuvol.labelling.model_file import finite_or_none
from gpuvol.labelling.versus_uniform import beside_uniform
from gpuvol.regression.scores import scores_of
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.extras import require_extra
from gpuvol.runtime.threads import own_threads
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.labels import label_files
from gpuvol.tables.table import Table

_DEFAULT_TARGET = "label"
_CONNECT_SECONDS = 10


def run(arguments: Namespace) -> None:
    inputs = [arguments.pool, *arguments.labelled, *map(Path, arguments.exclude)]
    constraints.check_flags(arguments)
    table_files.require_writable(arguments.output)
    check_output(arguments.output, inputs, force=arguments.force)
    with _cluster(arguments.scheduler):
        _select(arguments)


def _select(arguments: Namespace) -> None:
    pool, seed = PoolFile(arguments), seed_of(arguments)
    earlier = [labels.read_returned(pool, path) for path in arguments.labelled]
    targets = _targets(pool, earlier)
    filled = [labels.labels_in_pool(pool, target).rows for target in targets]
    in_pool = reduce(np.intersect1d, filled)  # a row that lacks one of them may be chosen
    listed = np.concatenate(
        [NO_ROWS, *(labels.matched(pool, own, targets).rows for own in earlier)]
    )
    barred = np.setdiff1d(constraints.excluded_rows(pool, targets), in_pool)
    if arguments.exclude:
        pool.note(
            f"excluded {counted(len(barred), 'row')}"
            + f" ({some_of(barred.tolist())})" * bool(barred.size)
        )
    done = np.union1d(np.setdiff1d(listed, barred), in_pool)
    limits, strata = constraints.read_constraints(pool)
    named = {label_files.COST: arguments.cost, label_files.GROUP: arguments.group}
    roles = labels.roles_in(earlier) | {role: name for role, name in named.items() if name}
    design = pool.design(targets, np.unique(np.concatenate([done, *filled])), roles)
    known, excluded = pool.lines_of(design, done)[0], pool.lines_of(design, barred)[0]
    n_rows, n_columns = design.X.shape
    limits.check(
        np.concatenate([done, barred, np.delete(np.arange(pool.table.n_rows), design.rows)])
        if limits
        else NO_ROWS
    )
    size = _size(pool, n_rows - len(known) - len(excluded), has_blanks=bool(in_pool.size))

    with own_threads():
        choice = choose(
            features := Features.of_design(design, arguments.backend),
            size,
            labelled=known,
            excluded=excluded,
            lam=arguments.lam,
            refine=arguments.refine,
            constraints=limits.of_rows(design.rows) if limits else None,
            ordered=arguments.ordered,
            rng=np.random.default_rng(seed),
            with_rank=True,
            progress=worth_a_bar(n_rows, n_columns),
        )
    say(f"design matrix: {n_columns} columns with the intercept, rank {choice.rank}")
    pool.note(*choice.caveats)
    rows = pool.rows_at(design, choice.rows)
    facts = constraints.report(limits, strata, rows, done)
    with own_threads():
        facts |= _scores(arguments, features, np.append(known, choice.rows))

    if arguments.output or not arguments.json:
        chosen, typed = pool.table.take(rows), table_files.has_types(arguments.output)
        table = label_files.to_label(
            chosen, rows, [*targets], pool.not_features(roles), typed=typed
        )
        to_fill = [label_files.outgoing_name(chosen, target) for target in targets]
        table_files.write(arguments.output, [table], to_fill)
    beside = f" beside {len(known):,} earlier ones" if known.size else ""
    under = " and ".join(map(repr, targets))
    where = f"; label them under {under} in {arguments.output}" if arguments.output else ""
    say(f"chose {len(rows):,} rows{beside} with --seed {seed}{where}")
    if arguments.json:
        facts |= {"target": next(iter(targets))} | (
            {"targets": [*targets]} if len(targets) > 1 else {}
        )
        drawn = {"rows": rows.tolist(), "seed": seed, "lam": choice.lam, "rank": choice.rank}
        print_json(drawn | facts | {"features": design.names[1:], "notes": pool.notes})


def _scores(arguments: Namespace, features: Features, lines: Positions) -> dict[str, Any]:
    """Compare the rows with uniform ones. All four scores take a pass, so only for --json."""
    if (found := beside_uniform(features, lines, arguments.lam or 0.0)) is None:
        return {}
    ridge = f", with a ridge of {found.lam:g}" * bool(found.lam)
    ours, theirs = (f"{float(f'{own:.3g}'):,g}" for own in (found.ours, found.uniform))
    against = f"against {theirs} for uniform rows"
    against = (
        against if np.isfinite(found.uniform) else "where uniform rows mostly miss a direction"
    )
    say(f"mean prediction variance i{ridge}: {ours}, {against}")
    if not arguments.json:
        return {}
    penalties = features.design.penalties(found.lam)
    scores = scores_of(features.pool, features.pool.take(lines), penalties)._asdict()
    figures = scores | {"lam": found.lam, "i_of_uniform_rows": found.uniform}
    return {"scores": {name: finite_or_none(value) for name, value in figures.items()}}


def _size(pool: PoolFile, n_left: int, *, has_blanks: bool) -> int | None:
    size: int | None = pool.arguments.size
    if not n_left and size is None:
        raise ValueError("no rows are left to choose; each is labelled or excluded")
    if size is None or size <= n_left or (n_left and pool.arguments.cost):
        return size
    if not (has_blanks and n_left):
        raise ValueError(f"--size is {size:,}, but only {n_left:,} rows are left to choose")
    pool.note(f"--size is {size:,}, so this takes all {n_left:,} rows that have no label")
    return n_left


def _targets(pool: PoolFile, earlier: list[Table]) -> dict[str, str]:
    table = pool.table
    if targets := pool.targets():
        for name in filterfalse(table.find, targets):
            hint = f" (did you mean {close!r}?)" if (close := table.near(name)) else ""
            pool.note(f"{name}: not in the pool, so added as an empty column{hint}")
        return targets
    names = (*table.names, *(table.earlier.names if table.earlier else ()))
    ours = [label_files.ROW, label_files.COST, label_files.GROUP]
    ours += [label_files.outgoing_name(table, name) for name in names]
    added = [
        n
        for file in earlier
        for n in filterfalse(set(map(file.find, ours)).__contains__, file.names)
    ]
    target = (
        table.label or next(iter(added), None) or table.find(_DEFAULT_TARGET) or _DEFAULT_TARGET
    )
    role = "not a feature" if table.find(target) else "added, and every other column is a feature"
    pool.note(f"no --target: {target!r} is {role}")
    return {target: target}


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if not address:
        return nullcontext()
    client = require_extra("distributed", "dask").Client
    try:
        return client(address, timeout=_CONNECT_SECONDS)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}; check --scheduler") from None
