"""What `fit` says of a model: in words, in brief for a terminal, and as JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuvol.cli.output import aligned
from gpuvol.labelling.features import Features
from gpuvol.labelling.model import Assessment
from gpuvol.labelling.model_file import finite_or_none
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables.design import Design

_NOTES_IN_BRIEF, _FEATURES_IN_BRIEF = 6, 10
_ROUTINE = (
    "one-hot, ",
    "vectors of ",
    "dates, as ",
    "times, as ",
    "numbers in ",
    "filled with the",
)


def notes_in_brief(notes: Sequence[str]) -> list[str]:
    """Those that only say how a column was encoded are the first to go."""
    if len(notes) <= _NOTES_IN_BRIEF + 1:
        return list(notes)
    ranked = sorted(notes, key=lambda note: any(words in note for words in _ROUTINE))
    return [
        *ranked[:_NOTES_IN_BRIEF],
        f"and {len(notes) - _NOTES_IN_BRIEF:,} more notes (see --verbose)",
    ]


@dataclass
class Report:
    """For one target."""

    target: str
    rows: Positions
    labels: Floats
    found: Assessment
    given_lam: bool
    late_warnings: list[str] = field(default_factory=list)  # about the predictions

    @property
    def warnings(self) -> list[str]:
        return [*_warnings(self.found, self.rows, self.labels), *self.late_warnings]

    def verdict(self) -> Iterator[str]:
        fit = self.found.fit
        lam = f"--lam {fit.lam:g}" if self.given_lam else f"λ {fit.lam:.3g} from the labels"
        what = "a curve and " * bool(fit.curve) + f"{len(fit.coef)} coefficients"
        what += " to the logarithm" * fit.log
        yield f"fitted {what} on {len(self.rows):,} labels, rank {self.found.rank}, {lam}"
        if np.isfinite(fit.rmse):
            yield f"estimated error on the pool: RMSE {_figure(fit.rmse)}, R² {fit.r2:.2f}"
        if self.found.forecast and fit.rmse > 0:
            steps = (f"{_figure(e)} with {n:,} labels" for n, e in self.found.forecast.items())
            yield f"forecast{' without --lam' * self.given_lam}: RMSE {', '.join(steps)}"
        yield from (f"warning: {warning}" for warning in self.warnings)

    def main_features(self, features: Features, n_targets: int) -> str:
        """Those that move the predictions most, over the pool."""
        coef, names = self.found.fit.coef, features.design.names
        effects = np.abs(coef[1:]) * features.summary.typical.std(axis=0)
        restated = features.design.original_units(coef)
        first = 1 + np.argsort(-effects, kind="stable")[: max(_FEATURES_IN_BRIEF // n_targets, 3)]
        records = [(names[j][:50], f"{restated[j]:.6g}", _figure(effects[j - 1])) for j in first]
        rest = f"\nand {len(effects) - len(first):,} more (see --verbose)" * (
            len(effects) > len(first)
        )
        return aligned([("feature", "coefficient", "typical effect"), *records]) + rest

    def as_json(self, design: Design) -> dict[str, Any]:
        found, fit = self.found, self.found.fit
        intercept, *slopes = design.original_units(fit.coef).tolist()
        return {
            "target": self.target,
            "intercept": intercept,
            "coefficients": dict(zip(design.names[1:], slopes, strict=True)),
            "n_labels": len(self.labels),
            "lam": fit.lam,
            "rank": found.rank,
            "rmse": finite_or_none(fit.rmse),
            "r2": finite_or_none(fit.r2),
            "better_than_mean": found.beats_mean,
            "rough": found.rough,
            "forecast": [{"n_labels": size, "rmse": rmse} for size, rmse in found.forecast.items()],
            "mistyped": [
                {"row": int(self.rows[line]), "label": self.labels[line], "expected": expected}
                for line, expected in found.mistyped.items()
            ],
            "warnings": self.warnings,
        }


def all_coefficients(design: Design, reports: Sequence[Report]) -> str:
    header = ["coefficient"] if len(reports) == 1 else [own.target for own in reports]
    columns = ([f"{v:.6g}" for v in design.original_units(own.found.fit.coef)] for own in reports)
    return aligned([("feature", *header), *zip(design.names, *columns, strict=True)])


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
    if np.isnan(found.fit.rmse):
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
