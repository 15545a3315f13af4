"""`gpuvol predict`: apply a saved model to a table."""

from argparse import Namespace

from gpuvol.cli.options import options_of
from gpuvol.cli.output import say, say_note
from gpuvol.cli.predictions import PredictionOutput
from gpuvol.models.model_file import read_model
from gpuvol.models.records import finite_or_none
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.pool import open_table_for
from gpuvol.tables.writing import table_files


def run(arguments: Namespace) -> None:
    """Read the model and the table, and deliver the predictions."""
    table_files.require_writable(arguments.output)
    saved = read_model(arguments.model)
    journal = Journal(say_note, say)
    table = open_table_for(saved, arguments.pool, options_of(arguments).reading, journal)

    names = [target.name for target in saved.targets]
    models = saved.models
    output = PredictionOutput(arguments, table, names, [arguments.model, arguments.pool])
    warnings_by_target = output.deliver(saved.design, models, journal)
    reports = []
    for target, warnings in zip(saved.targets, warnings_by_target, strict=True):
        prefix = f"{target.name}: " if len(names) > 1 else ""
        for warning in warnings:
            say(f"warning: {prefix}{warning}")
        rmse = finite_or_none(target.claims.rmse)
        reports.append({"target": target.name, "rmse": rmse, "warnings": warnings})
    if arguments.json:
        output.print_json(reports, journal.notes)
