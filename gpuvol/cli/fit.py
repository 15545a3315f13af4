"""`gpuvol fit`: fit on the labels that came back, and predict for the whole pool.

A terminal gets a *brief* report, with the main notes and features and then the verdict. A pipe, or
--verbose, gets every note and coefficient.
"""

import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuvol.cli.options import options_of
from gpuvol.cli.output import say, say_note
from gpuvol.cli.plot_files import blank_figure, save_figure
from gpuvol.cli.predictions import PredictionOutput
from gpuvol.evaluation import plots
from gpuvol.models import model_file
from gpuvol.models.fitted import FittedModel
from gpuvol.models.model import ModelOptions
from gpuvol.rounds import report
from gpuvol.rounds.campaign import Campaign
from gpuvol.rounds.fit import PoolFit
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.text import aligned
from gpuvol.runtime.notes import NoteKind, kind_of
from gpuvol.tables.writing import table_files
from gpuvol.tables.writing.files import check_output

_BRIEF_NOTES = 6
_BRIEF_PREDICTIONS = 5


def run(arguments: Namespace) -> None:
    """Fit, write whatever was asked for, and report."""
    inputs = [arguments.pool, *arguments.labelled]
    _check_outputs(arguments, inputs)
    figure = None
    if arguments.plot:
        figure = blank_figure(arguments.plot, inputs, 9, 4 * len(arguments.targets))
    options = ModelOptions(
        lam=arguments.lam, nonlinear=arguments.nonlinear, preprocess=arguments.preprocess
    )
    options.check(n_labels=0)
    is_brief = sys.stderr.isatty() and not (arguments.json or arguments.verbose)

    campaign = _open(arguments, Journal(None if is_brief else say_note, say))
    labelling = campaign.labelling
    output = PredictionOutput(arguments, campaign.table, list(labelling.targets), inputs, labelling)
    try:
        labelling.read_files(list(dict.fromkeys(arguments.labelled)))
        fit = campaign.fit(options, arguments.log or arguments.log_targets, arguments.by)
    finally:  # The notes may explain an error.
        if is_brief:
            _say_main_notes(campaign.journal.notes)

    fitted = fit.checked_model()
    if arguments.save:
        model_file.write_model(fitted, arguments.save)
        say(f"wrote {arguments.save}")
    if figure:
        _plot(figure, fit)
        save_figure(figure, arguments.plot)
    goes_to_terminal = is_brief and not arguments.output and sys.stdout.isatty()
    max_rows = _BRIEF_PREDICTIONS if goes_to_terminal else None
    fitted = _predict(output, fitted, campaign.journal, max_rows)

    if arguments.json:
        reports = [report.as_json(fitted, target) for target in fitted.targets]
        output.print_json(reports, campaign.journal.notes)
    elif arguments.output and not (is_brief and sys.stdout.isatty()):
        print(report.coefficient_table(fitted))
    elif not is_brief:  # Standard output holds the predictions.
        say(report.coefficient_table(fitted))
    sys.stdout.flush()
    _say_verdicts(fitted, is_brief)


def _check_outputs(arguments: Namespace, inputs: list[Path]) -> None:
    """Refuse, before any work, a file that cannot or must not be written."""
    paths = [arguments.output, arguments.save, arguments.plot]
    outputs = [path.resolve() for path in paths if path]
    if len(set(outputs)) < len(outputs):
        raise ValueError("-o, --save and --plot name the same file; give each its own")
    table_files.require_writable(arguments.output)
    check_output(arguments.save, inputs, force=arguments.force, disposable=model_file.is_model_file)


def _open(arguments: Namespace, journal: Journal) -> Campaign:
    if arguments.backend == "cupy":
        journal.note("--backend cupy has no effect here, as `gpuvol fit` always runs on the CPU")
    # A fit reads too few rows to gain from a GPU.
    return Campaign(arguments.pool, options_of(arguments, backend="numpy"), journal)


def _say_main_notes(notes: Sequence[str]) -> None:
    """Say the notes, or if they are many the main ones. Routine ones are the first to go."""
    n_hidden = len(notes) - _BRIEF_NOTES
    if n_hidden > 1:
        routine_last = sorted(notes, key=lambda note: kind_of(note) is NoteKind.ROUTINE)
        notes = [*routine_last[:_BRIEF_NOTES], f"and {n_hidden:,} more notes (see --verbose)"]
    for note in notes:
        say_note(note)


def _plot(figure: Any, fit: PoolFit) -> None:
    """Draw two panels for each target: its held-out predictions, and its forecast."""
    panels = figure.subplots(len(fit.fits), 2, squeeze=False)
    for (name, target), (left, right) in zip(fit.fits.items(), panels, strict=True):
        labels = target.training.labels
        checks = target.assessment
        plots.plot_held_out(left, name, labels, checks.held_out, list(checks.mistyped))
        plots.plot_forecast(right, {len(labels): target.claims.rmse} | checks.forecast)


def _predict(
    output: PredictionOutput, fitted: FittedModel, journal: Journal, max_rows: int | None
) -> FittedModel:
    """Deliver the predictions, and return the model with any warnings about those added."""
    warnings_by_target = output.deliver(fitted.design, fitted.models, journal, max_rows)
    sys.stdout.flush()
    targets = []
    for target, warnings in zip(fitted.targets, warnings_by_target, strict=True):
        assert target.findings
        findings = target.findings.copy()
        findings["warnings"] = [*findings["warnings"], *warnings]
        targets.append(target._replace(findings=findings))
    return replace(fitted, targets=targets)


def _say_verdicts(fitted: FittedModel, is_brief: bool) -> None:
    for target in fitted.targets:
        if len(fitted.targets) > 1:
            say(f"\n{target.name}:")
        if is_brief:
            records, n_more = report.main_features(fitted, target)
            say(aligned(records))
            if n_more:
                say(f"and {n_more:,} more (see --verbose)")
        say("\n".join(report.verdict(target)))
