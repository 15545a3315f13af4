"""`gpuvol fit`: fit on the labels that came back, and predict for the whole pool."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from gpuvol.cli import predictions
from gpuvol.cli.labels import all_labels
from gpuvol.cli.output import aligned, check_output, print_json, say, whole_file
from gpuvol.cli.plot_files import blank_figure, save_figure
from gpuvol.cli.pool import PoolFile
from gpuvol.evaluation import plots
from gpuvol.labelling import model_file
from gpuvol.labelling.features import Features
from gpuvol.labelling.model import Assessment, Labelled, Wanted, fit_and_assess, require_positive
from gpuvol.labelling.model_file import SavedModel, known
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.threads import own_threads


def run(arguments: Namespace) -> None:
    figure = _check_outputs(arguments)
    wanted = Wanted(arguments.lam, arguments.nonlinear, arguments.log)
    wanted.check(0)
    pool = PoolFile(arguments)
    predictions.copied_columns(pool)  # a wrong name is refused before any work
    target = pool.table.find(arguments.target) or arguments.target
    rows, labels = all_labels(pool, arguments.labelled, target)
    wanted.check(len(rows))
    design = pool.design(target)
    lines, present = pool.lines_of(design, rows)
    rows, labels = rows[present], labels[present]
    if not lines.size:
        raise _no_labels(pool, target)
    if arguments.log:
        require_positive(labels, rows)
    with own_threads():
        found = fit_and_assess(Labelled(Features.of_design(design, "numpy"), lines, wanted), labels)
    pool.note(*found.notes)
    fit, warnings = found.fit, list(_warnings(found, rows, labels))
    lam = f"--lam {fit.lam:g}" if arguments.lam is not None else f"λ {fit.lam:.3g} from the labels"
    say(f"fitted {len(fit.coef)} coefficients on {len(lines):,} labels, rank {found.rank}, {lam}")
    quality = _quality(found, given_lam=arguments.lam is not None)
    for line in (*quality, *(f"warning: {w}" for w in warnings)):
        say(line)

    if arguments.save:
        blanks = pool.reading.spelling.blanks
        model = SavedModel(target, len(lines), design, fit, blanks, pool.table.names)
        with whole_file(arguments.save) as file:
            file.write(model_file.to_text(model).encode())
        say(f"wrote {arguments.save}")
    if figure:
        curve = {len(lines): fit.rmse} | found.forecast
        plots.model_quality(figure, target, labels, found.held_out, list(found.mistyped), curve)
        save_figure(figure, arguments.plot)
    predicted, more = predictions.deliver(pool, design, fit)
    warnings += more
    restated = design.original_units(fit.coef).tolist()
    if arguments.json:
        slopes = dict(zip(design.names[1:], restated[1:], strict=True))
        report = {"target": target, "intercept": restated[0], "coefficients": slopes}
        report |= _facts(found, rows, labels) | {"warnings": warnings, "notes": pool.notes}
        print_json(report | predicted)
    else:
        records = [(n, f"{value:.6g}") for n, value in zip(design.names, restated, strict=True)]
        (print if arguments.output else say)(aligned([("feature", "coefficient"), *records]))


def _check_outputs(arguments: Namespace) -> Any:
    """Return a figure to draw on, if one is wanted."""
    inputs, force = [arguments.pool, *arguments.labelled], arguments.force
    outputs = [
        path.resolve() for path in (arguments.output, arguments.save, arguments.plot) if path
    ]
    if len(set(outputs)) < len(outputs):
        raise ValueError("-o, --save and --plot name the same file; give each its own")
    predictions.check_place(arguments, inputs)
    check_output(arguments.save, inputs, force=force, disposable=model_file.is_model)
    return blank_figure(arguments.plot, inputs, 9, 4) if arguments.plot else None


def _no_labels(pool: PoolFile, target: str) -> ValueError:
    if pool.arguments.labelled:
        return ValueError(f"no row has a label under {target!r}; fill in that column first")
    return ValueError(
        f"there are no labels: the pool's column {target!r} counts only if it is partly filled; "
        "name the label file that `gpuvol select` wrote"
    )


def _quality(found: Assessment, *, given_lam: bool) -> Iterator[str]:
    if known(found.fit.rmse) is None:
        return
    yield f"estimated error on the pool: RMSE {_figure(found.fit.rmse)}, R² {found.fit.r2:.2f}"
    if found.forecast and found.fit.rmse:
        steps = (f"{_figure(rmse)} with {size:,} labels" for size, rmse in found.forecast.items())
        yield f"forecast{' without --lam' * given_lam}: RMSE {', '.join(steps)}"


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _warnings(found: Assessment, rows: Positions, labels: Floats) -> Iterator[str]:
    for line, expected in found.mistyped.items():
        yield (
            f"the label of row {rows[line]}, {labels[line]:g}, looks mistyped: the others suggest "
            f"about {_figure(expected)}. It was used as it is"
        )
    cure = "; label more" * found.more_would_help
    if found.misses_directions:
        yield "the labelled rows leave some coefficients open; label more"
    if known(found.fit.rmse) is None:
        few = "one label says" if len(labels) == 1 else "labels that are all equal say"
        yield f"{few} nothing of the error; label more"
        return
    if found.beats_mean is None:
        yield "these labels cannot tell whether the model beats their mean; label more"
    elif not found.beats_mean:
        yield f"the model is no better than the mean of the labels{cure}"
    if found.rough:
        yield f"with so few labels the estimate is rough{cure if found.beats_mean else ''}"
    if found.nonlinear_gain:
        yield f"on held-out labels, --nonlinear has {found.nonlinear_gain:.0%} less error; try it"


def _facts(found: Assessment, rows: Positions, labels: Floats) -> dict[str, Any]:
    return {
        "n_labels": len(labels),
        "lam": found.fit.lam,
        "rank": found.rank,
        "rmse": known(found.fit.rmse),
        "r2": known(found.fit.r2),
        "better_than_mean": found.beats_mean,
        "rough": found.rough,
        "forecast": [{"n_labels": size, "rmse": rmse} for size, rmse in found.forecast.items()],
        "mistyped": [
            {"row": int(rows[line]), "label": labels[line], "expected": expected}
            for line, expected in found.mistyped.items()
        ],
    }
