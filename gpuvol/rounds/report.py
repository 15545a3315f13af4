"""What is said of a fitted model: in words, as tables of coefficients, and as JSON."""

from collections.abc import Iterator
from math import floor, log10
from typing import Any

import numpy as np

from gpuvol.models.fitted import Claims, Findings, FittedModel, FittedTarget
from gpuvol.models.model_file import finite_or_none
from gpuvol.models.targets import TargetFit
from gpuvol.rounds.text import aligned, three_digits
from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.flags import flag

_DEVIATIONS_FOR_90 = 1.645  # A normal variable is within so many deviations 90% of the time.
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
        lines.append(
            f"estimated error on the pool: RMSE {three_digits(claims.rmse)}, R² {claims.r2:.2f}"
        )
    if np.isfinite(claims.pool_mean_std):
        lines.append(_describe_mean(claims))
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


def _mean_interval(claims: Claims) -> tuple[float, float]:
    reach = _DEVIATIONS_FOR_90 * claims.pool_mean_std
    return claims.pool_mean - reach, claims.pool_mean + reach


def _describe_mean(claims: Claims) -> str:
    """Give the pool's mean and its interval, with two digits of their uncertainty."""
    resolution = max(claims.pool_mean_std, 1e-9 * abs(claims.pool_mean)) or 1.0
    decimals = 1 - floor(log10(resolution))
    values = (claims.pool_mean, *_mean_interval(claims))
    mean, low, high = (f"{round(value, decimals):,.12g}" for value in values)
    return f"mean over the pool: {mean}, and with 90% confidence from {low} to {high}"


def _what_was_fitted(target: FittedTarget) -> str:
    model = target.model
    what = f"{len(model.coef)} coefficients"
    if model.process:
        what = f"a curve, and a separate linear model of {what},"
    if model.log:
        what += " to the logarithm"
    clauses = [f"fitted {what} on {target.n_labels:,} labels"]
    if target.findings and target.findings["rank"] < min(len(model.coef), target.n_labels):
        clauses.append(f"which determine only {target.findings['rank']} of them")
    if target.lam_was_given:
        clauses.append("with " + flag(f"--lam {model.lam:g}"))
    return ", ".join(clauses)


def main_features(fitted: FittedModel, target: FittedTarget) -> tuple[list[tuple[str, ...]], int]:
    """Return a table of the features that move the predictions most, and how many more there are.

    A feature's *typical effect* is the change in the prediction for one standard deviation of it.
    """
    names = fitted.design.names[1:]
    coef = target.model.coef
    slopes = fitted.design.original_units(coef)[1:]
    spreads = 1.0 if fitted.spreads is None else fitted.spreads
    effects = np.abs(coef[1:]) * spreads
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
        "rmse": finite_or_none(target.claims.rmse),
        "r2": finite_or_none(target.claims.r2),
        "pool_mean": finite_or_none(target.claims.pool_mean),
        "pool_mean_std": finite_or_none(target.claims.pool_mean_std),
        "pool_mean_interval": [finite_or_none(end) for end in _mean_interval(target.claims)],
        **(target.findings or {}),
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
