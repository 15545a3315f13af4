"""Fit every target on an encoded pool. The estimator, `Study` and `gpuvol fit` all end here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuvol.models.fitted import Findings, FittedModel, FittedTarget
from gpuvol.models.model import ModelOptions
from gpuvol.models.targets import (
    Context,
    TargetFit,
    fit_target,
    logged_targets,
    notes_on,
    require_positive,
)
from gpuvol.rounds import report
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.ledger import Labels
from gpuvol.rounds.pool import EncodedPool
from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.threads import managed_threads
from gpuvol.runtime.wording import counted, some_of


@dataclass(frozen=True)
class PoolFit:
    """A model that has just been fitted, with all that it takes to check it."""

    model: FittedModel  # without findings
    fits: Mapping[str, TargetFit]  # by target
    rows: Mapping[str, Positions]  # those whose labels were used, by target

    @property
    def all_rows(self) -> Positions:
        return np.unique(np.concatenate(list(self.rows.values())))

    def checked_model(self) -> FittedModel:
        """Return the model with its findings, which take several more fits."""
        targets = [each._replace(findings=self._findings(each.name)) for each in self.model.targets]
        return replace(self.model, targets=targets)

    def _findings(self, name: str) -> Findings:
        log_flag = flag("--log" if len(self.fits) == 1 else f"--log-target {name!r}")
        return report.findings_of(self.fits[name], self.rows[name], log_flag)

    def cautions(self, *, with_mistyped: bool) -> list[str]:
        """Return the warnings that call for a look at the labels or the pool."""
        cautions = []
        for name, fit in self.fits.items():
            mistyped = report.warnings_on_mistyped(fit, self.rows[name]) if with_mistyped else []
            prefix = f"{name}: " if len(self.fits) > 1 else ""
            cautions += [prefix + caution for caution in [*mistyped, *fit.cautions]]
        return cautions


def check_labels(labels: Mapping[str, Labels], options: ModelOptions, log: Any) -> None:
    """Refuse labels that cannot be fitted so. It is worth knowing before the pool is encoded."""
    names = list(labels)
    for name, is_logged in zip(names, logged_targets(log, names), strict=True):
        options.check(int(np.count_nonzero(~np.isnan(labels[name].values))))
        if is_logged:
            require_positive(labels[name].values, labels[name].rows, name, names)


def fit_pool(
    encoded: EncodedPool,
    labels: Mapping[str, Labels],
    options: ModelOptions,
    log: Any,
    context: Context,
    journal: Journal,
) -> PoolFit:
    """Fit each target on the rows that have it. `log` is a flag, or names the targets to log."""
    check_labels(labels, options, log)
    fits = {}
    used_rows = {}
    for name, is_logged in zip(labels, logged_targets(log, list(labels)), strict=True):
        has_value = ~np.isnan(labels[name].values)
        rows = labels[name].rows[has_value]
        lines, is_kept = encoded.lines_of(rows, journal)
        if not lines.size:
            raise ValueError(f"no row has a label under {name!r}; fill in that column first")
        values = labels[name].values[has_value][is_kept]
        with managed_threads():
            fit = fit_target(
                encoded.features, lines, values, replace(options, log=is_logged), context
            )
        prefix = f"{name}: " if len(labels) > 1 else ""
        journal.routine(*(prefix + note for note in notes_on(fit)))
        fits[name] = replace(fit, cautions=[*_warnings_on_bounds(labels[name]), *fit.cautions])
        used_rows[name] = rows[is_kept]

    model = FittedModel(
        targets=[
            FittedTarget(
                name=name,
                n_labels=len(used_rows[name]),
                model=fit.model,
                lam_was_given=options.lam is not None,
                claims=fit.claims,
                findings=None,
            )
            for name, fit in fits.items()
        ],
        design=encoded.design,
        blanks=encoded.table.spelling.blanks,
        pool_columns=encoded.table.names,
        spreads=encoded.features.spreads,
    )
    return PoolFit(model, fits, used_rows)


def _warnings_on_bounds(labels: Labels) -> list[str]:
    if not labels.bounds:
        return []
    examples = some_of(list(dict.fromkeys(labels.bounds)))
    return [
        f"{counted(len(labels.bounds), 'row')} gave only a bound ({examples}), fitted as if at "
        "that limit or, with no number, left out. So the predictions are biased away from such "
        "values, and the true error is larger"
    ]
