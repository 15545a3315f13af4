"""What is said of a fitted model: in words, as tables of coefficients, and as JSON."""

from collections.abc import Iterator
from math import floor, log10
from typing import Any

import numpy as np

from gpuvol.models.fitted import Claims, Findings, FittedModel, FittedTarget, Mean, Subgroup
from gpuvol.models.records import claims_to_record, finite_or_none
from gpuvol.models.targets import TargetFit
from gpuvol.rounds.text import aligned, three_digits
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.wording import counted

_LONGEST_NAME = 50
_MAIN_FEATURES = 10  # A short report shares so many among its targets,
_MIN_FEATURES_PER_TARGET = 3  # but gives each at least these.


def findings_of(fit: TargetFit, rows: Positions, log_flag: str) -> Findings:
    """Run the checks, and return them as plain values with all warnings. `rows` have the labels."""
    checks = fit.assessment
    labels = fit.training.labels
    return Findings(
        rank=int(fit.rank),
        better_than_mean=checks.beats_mean,
        rough=checks.is_rough,
        forecast=[{"n_labels": size, "rmse": rmse} for size, rmse in checks.forecast.items()],
        mistyped=[
            {"row": int(rows[index]), "label": float(labels[index]), "expected": expected}
            for index, expected in checks.mistyped.items()
        ],
        warnings=[*warnings_on_mistyped(fit, rows), *fit.cautions, *_weaknesses(fit, log_flag)],
        effects=checks.effects.tolist(),
    )


def warnings_on_mistyped(fit: TargetFit, rows: Positions) -> list[str]:
    return [
        f"the label of row {rows[index]}, {fit.training.labels[index]:g}, looks mistyped: "
        f"the others suggest about {three_digits(expected)}. It was used as it is"
        for index, expected in fit.assessment.mistyped.items()
    ]


def _weaknesses(fit: TargetFit, log_flag: str) -> Iterator[str]:
    """Say where the model is weak. More labels are advised only where they would help."""
    checks = fit.assessment
    training = fit.training
    cure = "; label more" if checks.more_would_help else ""
    if fit.misses_directions:
        # Refining may pass over a rare category again, and an exact draw never does.
        advice = f"label more, without {flag('--refine')}"
        yield f"the labelled rows do not determine every coefficient; {advice}"
    if np.isnan(fit.claims.rmse):
        subject = "labels that are all equal say"
        if training.n_units == 1:
            subject = "one group says" if training.has_groups else "one label says"
        yield f"{subject} nothing of the error; label more"
        return
    if checks.beats_mean is None:
        yield "these labels cannot tell whether the model beats their mean; label more"
    elif not checks.beats_mean:
        yield f"the model is no better than the mean of the labels{cure}"
    if checks.is_rough:
        yield f"with so few labels the estimate is rough{cure if checks.beats_mean else ''}"
    if checks.nonlinear_gain:
        gain = checks.nonlinear_gain
        yield f"on held-out labels, {flag('--nonlinear')} has {gain:.0%} less error; try it"
    if checks.other_scale_gain:
        other = f"a fit without {log_flag}" if fit.model.log else log_flag
        yield f"on held-out labels, {other} has {checks.other_scale_gain:.0%} less error; try it"


def verdict(target: FittedTarget) -> list[str]:
    """Return the lines that say what was fitted, and how good it is."""
    claims = target.claims
    lines = [_what_was_fitted(target)]
    if np.isfinite(claims.rmse):
        lines.append(_describe_error(claims))
    if np.isfinite(claims.mean.std):
        mean, low, high = _rounded(claims.mean)
        lines.append(f"mean over the pool: {mean}, and with 90% confidence from {low} to {high}")
    if claims.by:
        lines.append(f"means by {claims.by}, with 90% confidence:")
        lines += [f"  {_describe_subgroup(subgroup)}" for subgroup in claims.subgroups]
    findings = target.findings
    if findings is None:
        return [*lines, "it was stored without its forecast and its checks; fit it again for those"]
    if findings["forecast"] and claims.rmse > 0:
        title = f"forecast without {flag('--lam')}" if target.lam_was_given else "forecast"
        steps = [
            f"{three_digits(step['rmse'])} with {step['n_labels']:,} labels"
            for step in findings["forecast"]
        ]
        # On real tables, more labels gain up to twice what the forecast says.
        lines.append(f"{title}: RMSE {', '.join(steps)}, and often less")
    return lines + [f"warning: {warning}" for warning in findings["warnings"]]


def _describe_error(claims: Claims) -> str:
    low, high = claims.rmse_interval
    interval = f" (90% range {three_digits(low)} to {three_digits(high)})" if high > low else ""
    rmse = three_digits(claims.rmse)
    return f"estimated error on the pool: RMSE {rmse}{interval}, R² {claims.r2:.2f}"


def _describe_subgroup(subgroup: Subgroup) -> str:
    name = "(blank)" if subgroup.value is None else str(subgroup.value)[:_LONGEST_NAME]
    mean, low, high = _rounded(subgroup.mean)
    interval = f", from {low} to {high}" if np.isfinite(subgroup.mean.std) else ""
    labels = counted(subgroup.n_labels, "label") if subgroup.n_labels else "no label, so a guess"
    return f"{name}: {mean}{interval} ({counted(subgroup.n_rows, 'row')}, {labels})"


def _rounded(mean: Mean) -> list[str]:
    """Give a mean and the ends of its interval, with two digits of their uncertainty."""
    resolution = np.fmax(mean.std, 1e-9 * abs(mean.value)) or 1.0
    decimals = 1 - floor(log10(resolution))
    return [f"{round(value, decimals):,.12g}" for value in (mean.value, *mean.interval)]


def _what_was_fitted(target: FittedTarget) -> str:
    model = target.model
    what = f"{len(model.coef)} coefficients"
    if model.process:
        what = f"a curve, and a separate linear model of {what},"
    if model.log:
        what += " to the logarithm"
    clauses = [f"fitted {what} on {counted(target.n_labels, 'label')}"]
    if target.findings and target.findings["rank"] < min(len(model.coef), target.n_labels):
        clauses.append(f"which determine only {target.findings['rank']} of them")
    if model.preprocessing:
        clauses.append(f"with the spectrum's {model.preprocessing.name}")
    if target.lam_was_given:
        clauses.append("with " + flag(f"--lam {model.lam:g}"))
    return ", ".join(clauses)


def _effects(fitted: FittedModel, target: FittedTarget) -> Floats:
    """Return each feature's typical effect. A model that has none stored gives its line's."""
    if target.findings and target.findings["effects"]:
        return np.array(target.findings["effects"])
    return np.abs(target.model.coef[1:]) * (1.0 if fitted.spreads is None else fitted.spreads)


def main_features(fitted: FittedModel, target: FittedTarget) -> tuple[list[tuple[str, ...]], int]:
    """Return a table of the features that move the predictions most, and how many more there are.

    A feature's *typical effect* is how far the prediction moves as it varies over the pool.
    """
    names = fitted.design.names[1:]
    coef = target.model.coef
    slopes = fitted.design.original_units(coef)[1:]
    effects = _effects(fitted, target)
    count = max(_MAIN_FEATURES // len(fitted.targets), _MIN_FEATURES_PER_TARGET)
    records: list[tuple[str, ...]] = [("feature", "coefficient", "typical effect")]
    for j in np.argsort(-effects, kind="stable")[:count]:
        records.append((names[j][:_LONGEST_NAME], f"{slopes[j]:.6g}", three_digits(effects[j])))
    if fitted.spreads is None:
        records = [record[:2] for record in records]
    return records, max(len(names) - count, 0)


def as_json(fitted: FittedModel, target: FittedTarget) -> dict[str, Any]:
    """Return one target's report under the keys of `gpuvol fit --json`."""
    model = target.model
    intercept, *slopes = fitted.design.original_units(model.coef).tolist()
    return {
        "target": target.name,
        "intercept": intercept,
        "coefficients": dict(zip(fitted.design.names[1:], slopes, strict=True)),
        "n_labels": target.n_labels,
        "lam": finite_or_none(model.lam),
        "preprocessing": model.preprocessing.name if model.preprocessing else None,
        **claims_to_record(target.claims),
        **(target.findings or {}),
        "effects": dict(
            zip(fitted.design.names[1:], _effects(fitted, target).tolist(), strict=True)
        ),
    }


def coefficient_table(fitted: FittedModel) -> str:
    """Return every coefficient in the original units, with a column for each target."""
    titles = [target.name for target in fitted.targets]
    if len(titles) == 1:
        titles = ["coefficient"]
    columns = []
    for target in fitted.targets:
        coef = fitted.design.original_units(target.model.coef)
        columns.append([f"{value:.6g}" for value in coef])
    return aligned([("feature", *titles), *zip(fitted.design.names, *columns, strict=True)])
