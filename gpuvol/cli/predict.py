"""`gpuvol predict`: apply a saved model to a table."""

from argparse import Namespace

from gpuvol.cli.output import print_json, say
from gpuvol.cli.pool import PoolFile
from gpuvol.cli.predictions import Predictions, with_each_target
from gpuvol.cli.writing import table_files
from gpuvol.labelling.model_file import SavedModel, finite_or_none, read_model
from gpuvol.tables.table import Header, default_names


def run(arguments: Namespace) -> None:
    table_files.require_writable(arguments.output)
    model = read_model(arguments.model)
    pool = PoolFile(arguments, model)
    _check_columns(model, pool.table)
    output = Predictions(
        pool, [own.name for own in model.targets], [arguments.model, arguments.pool]
    )
    delivered, reports = output.deliver(model.design, [own.fit for own in model.targets]), []
    for (name, _, fit), (warnings, values) in zip(model.targets, delivered, strict=True):
        for warning in warnings:
            say(f"warning: {f'{name}: ' * (len(delivered) > 1)}{warning}")
        reports.append(
            {"target": name, "rmse": finite_or_none(fit.rmse), "warnings": warnings} | values
        )
    if arguments.json:
        print_json(with_each_target(reports) | {"notes": pool.notes} | output.copied_for_json)


def _check_columns(model: SavedModel, table: Header) -> None:
    """With no header, a column is known by its place alone. Only last targets may be absent."""
    before, targets = model.pool_columns, [own.name for own in model.targets]
    if before == default_names(len(before)) and table.names == default_names(len(table.names)):
        absent, extra = before[len(table.names) :], table.names[len(before) :]
        if set(absent) - set(targets) or len(extra) > len(targets):
            raise ValueError(
                f"{table.source} has {len(table.names)} columns with no header, and the model's "
                f"pool had {len(before)}; give it the same, even if {targets[0]} is blank"
            )
    for name in model.expected:
        table.require(name)
