"""`gpuvol fit`: fit on the labels that came back, and predict for the whole pool."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from gpuvol.cli import labels
from gpuvol.cli.output import check_output, print_json, say, whole_file
from gpuvol.cli.pool import PoolFile
from gpuvol.cli.predictions import Predictions, with_each_target
from gpuvol.cli.report import Report, all_coefficients, notes_in_brief
from gpuvol.cli.writing import table_files
from gpuvol.cli.writing.plot_files import blank_figure, save_figure
from gpuvol.evaluation import plots
from gpuvol.labelling import model_file
from gpuvol.labelling.features import Features
from gpuvol.labelling.model import Labelled, Wanted, fit_and_assess, require_positive
from gpuvol.labelling.model_file import SavedModel, Target
from gpuvol.runtime.threads import own_threads
from gpuvol.tables.design import Design

_ROWS_ON_A_TERMINAL = 5


def run(arguments: Namespace) -> None:
    figure = _check_outputs(arguments)
    (wanted := Wanted(arguments.lam, arguments.nonlinear, arguments.log)).check(0)
    brief = sys.stderr.isatty() and not (arguments.json or arguments.verbose)
    pool = PoolFile(arguments, quiet=brief)
    output = Predictions(pool, [*pool.targets()], [arguments.pool, *arguments.labelled])
    try:
        design, features, reports = _fit(pool, wanted)
    finally:  # the notes may explain an error
        for note in notes_in_brief(pool.notes) * brief:
            say(f"  {note}")

    if arguments.save:
        targets = [Target(own.target, len(own.rows), own.found.fit) for own in reports]
        model = SavedModel(targets, design, pool.reading.spelling.blanks, pool.table.names)
        with whole_file(arguments.save) as file:
            file.write(model_file.to_text(model).encode())
        say(f"wrote {arguments.save}")
    if figure:
        _plot(figure, reports)
        save_figure(figure, arguments.plot)
    most = _ROWS_ON_A_TERMINAL if brief and not arguments.output and sys.stdout.isatty() else None
    delivered = output.deliver(design, [own.found.fit for own in reports], most)
    for report, (warnings, _) in zip(reports, delivered, strict=True):
        report.late_warnings = warnings
    sys.stdout.flush()

    is_piped = arguments.output and not sys.stdout.isatty()
    if arguments.json:
        each = [
            own.as_json(design) | values
            for own, (_, values) in zip(reports, delivered, strict=True)
        ]
        print_json(with_each_target(each) | {"notes": pool.notes} | output.copied_for_json)
    elif is_piped or not brief:
        (print if arguments.output else say)(all_coefficients(design, reports))
    sys.stdout.flush()
    for report in reports:
        if len(reports) > 1:
            say(f"\n{report.target}:")
        if brief:
            say(report.main_features(features, len(reports)))
        say("\n".join(report.verdict()))


def _fit(pool: PoolFile, wanted: Wanted) -> tuple[Design, Features, list[Report]]:
    """Each target is fitted on the rows that have it."""
    targets, paths, reports = pool.targets(), dict.fromkeys(pool.arguments.labelled), []
    files = [labels.matched(pool, labels.read_returned(pool, path), targets) for path in paths]
    known = {target: labels.all_labels(pool, files, target) for target in targets}
    for rows, values in known.values():
        wanted.check(len(rows))
        if wanted.log:
            require_positive(values, rows)
    anywhere = np.unique(np.concatenate([rows for rows, _ in known.values()]))
    design = pool.design(targets, anywhere, labels.roles_in(file.table for file in files))
    features = Features.of_design(design, "numpy")
    for target, (rows, values) in known.items():
        lines, present = pool.lines_of(design, rows)
        if not lines.size:
            raise _no_labels(pool, target)
        with own_threads():
            found = fit_and_assess(Labelled(features, lines, wanted), values[present])
        pool.note(*(f"{target}: " * (len(known) > 1) + note for note in found.notes))
        reports.append(
            Report(target, rows[present], values[present], found, wanted.lam is not None)
        )
    return design, features, reports


def _plot(figure: Any, reports: list[Report]) -> None:
    for own, axes in zip(reports, figure.subplots(len(reports), 2, squeeze=False), strict=True):
        curve = {len(own.rows): own.found.fit.rmse} | own.found.forecast
        plots.model_quality(
            axes, own.target, own.labels, own.found.held_out, [*own.found.mistyped], curve
        )


def _check_outputs(arguments: Namespace) -> Any:
    """Return a figure to draw on, if one is wanted."""
    inputs, force = [arguments.pool, *arguments.labelled], arguments.force
    outputs = [
        path.resolve() for path in (arguments.output, arguments.save, arguments.plot) if path
    ]
    if len(set(outputs)) < len(outputs):
        raise ValueError("-o, --save and --plot name the same file; give each its own")
    table_files.require_writable(arguments.output)
    check_output(arguments.save, inputs, force=force, disposable=model_file.is_model)
    return (
        blank_figure(arguments.plot, inputs, 9, 4 * len(arguments.targets))
        if arguments.plot
        else None
    )


def _no_labels(pool: PoolFile, target: str) -> ValueError:
    if pool.arguments.labelled:
        return ValueError(f"no row has a label under {target!r}; fill in that column first")
    return ValueError(
        f"there are no labels: the pool's column {target!r} counts only if it is partly filled; "
        "name the label file that `gpuvol select` wrote"
    )
