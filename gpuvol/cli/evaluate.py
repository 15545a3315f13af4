"""`gpuvol evaluate`: what a budget of labels buys, on a table that has them all."""

import warnings
from argparse import Namespace
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from gpuvol.api.sampler import VolumeSampler
from gpuvol.cli.output import aligned, print_json, say
from gpuvol.cli.pool import PoolFile, seed_of
from gpuvol.cli.writing.plot_files import blank_figure, save_figure
from gpuvol.evaluation import losses as evaluation
from gpuvol.evaluation import plots
from gpuvol.labelling.features import Features
from gpuvol.runtime.arrays import Floats
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER
from gpuvol.tables.files.large import LargeTable

_LABELS_PER_RANK = (1.5, 2, 3, 5, 10, 20)
_MOST_SLOW_RUNS = 20


def run(arguments: Namespace) -> None:
    figure = blank_figure(arguments.plot, [arguments.pool], 7, 4.5) if arguments.plot else None
    pool, seed, runs = PoolFile(arguments), seed_of(arguments), arguments.runs
    if len(named := [*pool.targets()] or [*filter(None, [pool.table.label])]) != 1:
        raise ValueError("evaluate takes one target; name its column with --target")
    design = pool.design([target := pool.table.require(named[0])])
    X, y = _labelled(pool, design.X, design.rows, target)
    lam, backend = design.penalties(arguments.lam or 0.0), arguments.backend
    rank = VolumeSampler(X, lam=lam, backend=backend).rank
    sizes = _sizes([*chain(*arguments.sizes)], rank, len(X))
    say(f"design matrix: {X.shape[1]} columns with the intercept, rank {rank}")
    least = evaluation.least_error(X, y)
    if least <= 1e-20 * np.square(y).mean():
        raise ValueError(f"the features give {target!r} exactly; --drop the one that leaks it")
    say(f"drawing {runs} times for each size and sampler with --seed {seed}")

    rng = np.random.default_rng(seed)
    quartiles = {name: np.full((len(sizes), 3), np.nan) for name in evaluation.SAMPLERS}
    warnings.filterwarnings("ignore", ".*linearly dependent")  # said once already, if at all
    for name, values in quartiles.items():
        for line, size in enumerate(sizes):
            if size >= rank or (lam.any() and name != "leveraged volume"):
                rows, weights = evaluation.draw(name, X, size, runs, lam, rng, backend)
                errors = evaluation.errors_of_draws(X, y, rows, weights, lam)
                values[line] = np.percentile(errors / least, [25, 50, 75])
    features = Features.of_design(replace(design, X=X), backend)
    for name in evaluation.DEFAULT_FITS:
        count = runs if name == "default fit" else min(runs, _MOST_SLOW_RUNS)
        losses = [
            evaluation.errors_of_default_fits(name, features, y, s, count, rng) for s in sizes
        ]
        quartiles[name] = np.percentile(np.array(losses) / least, [25, 50, 75], axis=1).T

    if arguments.json:
        medians = {
            name: [None if np.isnan(v) else v for v in q[:, 1]] for name, q in quartiles.items()
        }
        facts = {"mse_with_all_labels": least, "runs": runs, "seed": seed, "rank": rank}
        print_json({"sizes": sizes, "median_loss_ratio": medians, **facts, "notes": pool.notes})
    else:
        _print_table(sizes, quartiles, f"{len(X):,} labels (mean squared error {least:.4g})")
    if figure:
        title = f"{target} in {arguments.pool.name}: median and quartiles of {runs} draws"
        axes = figure.subplots()
        plots.loss_curves(axes, sizes, quartiles)
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.legend(frameon=False)
        save_figure(figure, arguments.plot)


def _labelled(pool: PoolFile, X: Floats, rows: Any, target: str) -> tuple[Floats, Floats]:
    if isinstance(pool.table, LargeTable):
        raise ValueError("evaluate holds its table in memory; give it one part of this pool")
    y = Columns(pool.table).strict_values(target, NUMBER, "the target must be numeric")[rows]
    if not (blank := np.isnan(y)).any():
        return X, y
    if blank.all():
        raise ValueError(f"column {target!r} is empty; evaluate needs a labelled table")
    pool.note(f"{target}: {np.count_nonzero(blank):,} rows have no label and are left out")
    return X[~blank], y[~blank]


def _sizes(given: list[int], rank: int, n_rows: int) -> list[int]:
    sizes = sorted(set(given or (min(round(k * rank), n_rows) for k in _LABELS_PER_RANK)))
    if sizes[-1] > n_rows:
        raise ValueError(f"--sizes has {sizes[-1]:,}, but only {n_rows:,} rows are labelled")
    return sizes


def _print_table(sizes: list[int], quartiles: dict[str, Floats], baseline: str) -> None:
    print(f"Median loss on all rows, as a multiple of the loss with all {baseline}:\n")
    medians = np.column_stack([values[:, 1] for values in quartiles.values()])
    records = [
        [
            f"{size:,}",
            *("-" if np.isnan(m) else f"{m:.2f}" if m < 1e4 else f"{m:.1e}" for m in line),
        ]
        for size, line in zip(sizes, medians, strict=True)
    ]
    print(aligned([["labels", *quartiles], *records]))
    print(
        "\nThe first four are samplers with a plain fit at --lam, 0 unless given. 'default fit' is "
        "what select\nand fit give with no flags. 'refined' adds --refine and 'nonlinear' adds "
        f"--nonlinear,\neach from at most {_MOST_SLOW_RUNS} draws."
    )
