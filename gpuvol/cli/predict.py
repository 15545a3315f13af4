"""`gpuvol predict`: apply a saved model to a table."""

from argparse import Namespace

from gpuvol.cli import predictions
from gpuvol.cli.output import print_json
from gpuvol.cli.pool import PoolFile
from gpuvol.labelling.model_file import SavedModel, known, read_model
from gpuvol.tables.table import Header, default_names


def run(arguments: Namespace) -> None:
    predictions.check_place(arguments, [arguments.model, arguments.pool])
    model = read_model(arguments.model)
    needed = [encoder.column for encoder in model.design._encoders]
    pool = PoolFile(arguments, needed, model.blanks)
    _check_columns(model, needed, pool.table)
    report, warnings = predictions.deliver(pool, model.design, model.fit)
    if arguments.json:
        facts = {"target": model.target, "rmse": known(model.fit.rmse), "notes": pool.notes}
        print_json(facts | {"warnings": warnings} | report)


def _check_columns(model: SavedModel, needed: list[str], table: Header) -> None:
    """With no header, a column is known by its place alone. Only a last target may be absent."""
    before = model.pool_columns
    if before == default_names(len(before)) and table.names == default_names(len(table.names)):
        same = table.names == before or (*table.names, model.target) == before
        if not same and table.names != (*before, f"c{len(before) + 1}"):
            raise ValueError(
                f"{table.source} has {len(table.names)} columns with no header, and the model's "
                f"pool had {len(before)}; give it the same, even if {model.target} is blank"
            )
    for name in needed:
        table.require(name)
