"""`gpuvol evaluate`: what a budget of labels buys, on a table that has them all."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from gpuvol.api.sampler import VolumeSampler
from gpuvol.cli.options import options_of, seed_of
from gpuvol.cli.output import plain, print_json, say, say_note
from gpuvol.cli.plot_files import blank_figure, save_figure
from gpuvol.evaluation import losses, plots
from gpuvol.models.features import Features
from gpuvol.models.records import finite_or_none
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.options import CampaignOptions
from gpuvol.rounds.pool import open_pool, require_features
from gpuvol.rounds.targets import distinct_targets
from gpuvol.rounds.text import aligned, count_coefficients
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.notes import DependentColumnsWarning
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER
from gpuvol.tables.design import Design, build_design
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Table

_LABELS_PER_RANK = (1.5, 2, 3, 5, 10, 20)  # The default sizes are these multiples of the rank.
_MAX_SLOW_RUNS = 20  # This limits the runs of the refined choice and the nonlinear model.
_QUARTILES = (25, 50, 75)


def run(arguments: Namespace) -> None:
    """Compare the samplers and the fits at each size, and print their median losses."""
    figure = blank_figure(arguments.plot, [arguments.pool], 7, 4.5) if arguments.plot else None
    options = options_of(arguments)
    journal = Journal(say_note, say)
    table = open_pool(arguments.pool, options, journal)
    seed = seed_of(arguments)
    target = _only_target(table, options)
    design, y = _labelled_design(table, options, target, journal)
    penalties = design.penalties(arguments.lam or 0.0)
    rank = VolumeSampler(design.X, lam=penalties, backend=arguments.backend).rank
    sizes = _sizes(arguments.sizes, rank, len(y))
    say(count_coefficients(design.X.shape[1], rank))
    least_error = losses.least_error(design.X, y)
    if least_error <= 1e-20 * np.square(y).mean():
        raise ValueError(f"the features give {target!r} exactly; --drop the one that leaks it")
    say(f"drawing {arguments.runs} times for each size and sampler with --seed {seed}")

    warnings.simplefilter("ignore", DependentColumnsWarning)  # It has been said once already.
    errors = _errors_by_method(design, y, sizes, rank, arguments, np.random.default_rng(seed))
    quartiles = {
        method: np.array([np.percentile(runs / least_error, _QUARTILES) for runs in by_size])
        for method, by_size in errors.items()
    }
    medians = {method: values[:, 1] for method, values in quartiles.items()}
    if arguments.json:
        ratios = {method: list(map(finite_or_none, values)) for method, values in medians.items()}
        facts = {"mse_with_all_labels": least_error, "runs": arguments.runs, "seed": seed}
        notes = plain(journal.notes)
        print_json(
            {"sizes": sizes, "median_loss_ratio": ratios, **facts, "rank": rank, "notes": notes}
        )
    else:
        _print_table(sizes, medians, f"{len(y):,} labels (mean squared error {least_error:.4g})")
    if figure:
        title = f"{target} in {arguments.pool.name}: medians and quartiles over the draws"
        _plot(figure, sizes, quartiles, title)
        save_figure(figure, arguments.plot)


def _only_target(table: PoolTable, options: CampaignOptions) -> str:
    """Return the column that --target names, or else the one that the file format marks."""
    targets = list(distinct_targets(table, options.targets))
    if not targets and table.label:
        targets = [table.label]
    if len(targets) != 1:
        raise ValueError("evaluate takes one target; name its column with --target")
    return table.require(targets[0])


def _labelled_design(
    table: PoolTable, options: CampaignOptions, target: str, journal: Journal
) -> tuple[Design, Floats]:
    """Return the design and the labels, of the rows that have a label."""
    if not isinstance(table, Table):
        raise ValueError("evaluate holds its table in memory; give it one part of this pool")
    design = build_design(table, replace(options.features_of(table), targets=[target]))
    journal.note(*design.notes)
    require_features(design, table.source)
    y = Columns(table).strict_values(target, NUMBER, "the target must be numeric")[design.rows]
    is_blank = np.isnan(y)
    if not is_blank.any():
        return design, y
    if is_blank.all():
        raise ValueError(f"column {target!r} is empty; evaluate needs a labelled table")
    journal.note(f"{target}: {is_blank.sum():,} rows have no label and are left out")
    return replace(design, X=design.X[~is_blank]), y[~is_blank]


def _sizes(size_lists: list[list[int]], rank: int, n_rows: int) -> list[int]:
    """Merge the comma-separated lists of --sizes, or choose sizes if there are none."""
    sizes = {size for size_list in size_lists for size in size_list}
    if not sizes:
        sizes = {min(round(multiple * rank), n_rows) for multiple in _LABELS_PER_RANK}
    if max(sizes) > n_rows:
        raise ValueError(f"--sizes has {max(sizes):,}, but only {n_rows:,} rows are labelled")
    return sorted(sizes)


def _errors_by_method(
    design: Design,
    y: Floats,
    sizes: list[int],
    rank: int,
    arguments: Namespace,
    rng: np.random.Generator,
) -> dict[str, list[Floats]]:
    """Return each run's mean squared error, by method and size. It is NaN where none can run."""
    X = design.X
    lam = design.penalties(arguments.lam or 0.0)

    def sampler_errors(sampler: str, size: int) -> Floats:
        needs_full_rank = sampler == "leveraged volume" or not lam.any()
        if needs_full_rank and size < rank:
            return np.full(1, np.nan)
        rows, weights = losses.draw(sampler, X, size, arguments.runs, lam, rng, arguments.backend)
        return losses.errors_of_draws(X, y, rows, weights, lam)

    errors = {name: [sampler_errors(name, size) for size in sizes] for name in losses.SAMPLERS}
    features = Features.from_design(design, arguments.backend)
    for name in losses.DEFAULT_FITS:
        n_runs = arguments.runs if name == "default fit" else min(arguments.runs, _MAX_SLOW_RUNS)
        errors[name] = [
            losses.errors_of_default_fits(name, features, y, size, n_runs, rng) for size in sizes
        ]
    return errors


def _print_table(sizes: list[int], medians: dict[str, Floats], baseline: str) -> None:
    """Print a row for each size and a column for each method, and explain the columns."""
    print(f"Median squared error on all rows, as a multiple of that with all {baseline}:\n")
    records = [["labels", *medians]]
    for index, size in enumerate(sizes):
        records.append([f"{size:,}", *(_format_loss(values[index]) for values in medians.values())])
    print(aligned(records))
    print(
        "\nThe first four are samplers with a plain fit at --lam, 0 unless given. 'default fit' is "
        "what select\nand fit give with no flags. 'refined' adds --refine and 'nonlinear' adds "
        f"--nonlinear,\neach from at most {_MAX_SLOW_RUNS} draws."
    )


def _format_loss(loss: float) -> str:
    if np.isnan(loss):
        return "-"
    return f"{loss:.2f}" if loss < 1e4 else f"{loss:.1e}"


def _plot(figure: Any, sizes: list[int], quartiles: dict[str, Floats], title: str) -> None:
    axes = figure.subplots()
    plots.loss_curves(axes, sizes, quartiles)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.legend(frameon=False)
