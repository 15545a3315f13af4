"""A finished model: each target's fit and what the checks found, with the pool's encoding.

This is what a model file holds, what a report describes, and what an estimator is made from.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from gpuvol.models.model import Model
from gpuvol.runtime.arrays import Floats
from gpuvol.tables.design import Design
from gpuvol.tables.encoding.encoders import OneHot
from gpuvol.tables.table import Header, default_names

DEVIATIONS_FOR_90 = 1.645  # A normal variable is within so many deviations 90% of the time.


class Findings(TypedDict):
    """The checks' results as plain values. The keys are stored, and are those of `fit --json`."""

    rank: int
    better_than_mean: bool | None
    rough: bool
    forecast: list[dict[str, float]]  # each with "n_labels" and "rmse"
    mistyped: list[dict[str, float]]  # each with "row", "label" and "expected"
    warnings: list[str]
    effects: list[float] | None  # each feature's typical effect; old formats lack them


class Mean(NamedTuple):
    """The estimated mean label of some rows."""

    value: float
    std: float
    interval: tuple[float, float]  # It is meant to hold the truth 90% of the time.


class Subgroup(NamedTuple):
    value: str | float | None  # what its rows have in the column, or None for a blank
    n_rows: int
    n_labels: int
    mean: Mean


class Claims(NamedTuple):
    """What the labels say of the pool, in their own units. NaN means that they cannot tell."""

    rmse: float
    rmse_interval: tuple[float, float]  # It is meant to hold the truth 90% of the time.
    r2: float
    mean: Mean
    by: str = ""  # the column whose values make the subgroups, if those were asked for
    subgroups: Sequence[Subgroup] = ()


class FittedTarget(NamedTuple):
    """One target's model, and what was found about it."""

    name: str
    n_labels: int
    model: Model
    lam_was_given: bool
    claims: Claims
    findings: Findings | None  # None if the checks were never run


@dataclass(frozen=True)
class FittedModel:
    """The fits of all targets, and what it takes to read new rows as the pool was read."""

    targets: Sequence[FittedTarget]
    design: Design
    blanks: tuple[str, ...]  # the pool's own spellings of a blank
    pool_columns: tuple[str, ...]
    spreads: Floats | None = None  # of each feature over the pool; old formats lack them

    @property
    def models(self) -> list[Model]:
        return [target.model for target in self.targets]

    @property
    def expected_columns(self) -> dict[str, tuple[str, ...]]:
        """The columns that the model needs, each with its levels if it is a category."""
        columns: dict[str, tuple[str, ...]] = {}
        for encoder in self.design._encoders:
            if isinstance(encoder, OneHot):
                columns[encoder.column] = (encoder.baseline, *encoder.levels)
            else:
                columns[encoder.column] = ()
        return columns

    @property
    def input_columns(self) -> tuple[str, ...]:
        """The pool's columns without the targets."""
        targets = {target.name for target in self.targets}
        return tuple(name for name in self.pool_columns if name not in targets)

    def names_by_position(self, n_columns: int) -> tuple[str, ...]:
        """Return the names for a matrix: it has the pool's columns, with the targets or without."""
        for names in self.input_columns, self.pool_columns:
            if len(names) == n_columns:
                return names
        raise ValueError(
            f"X has {n_columns:,} columns with no names, and the pool had "
            f"{len(self.input_columns):,} beside its targets; give it the same, in the same order"
        )

    def check_columns(self, table: Header) -> None:
        """Refuse a table that lacks a column which the model needs."""
        if has_no_header(self.pool_columns) and has_no_header(table.names):
            self._check_width(table)
        for name in self.expected_columns:
            table.require(name)

    def _check_width(self, table: Header) -> None:
        """With no header a column is known by its place, so only targets at the end may differ."""
        targets = [target.name for target in self.targets]
        absent = self.pool_columns[len(table.names) :]
        extra = table.names[len(self.pool_columns) :]
        if set(absent) - set(targets) or len(extra) > len(targets):
            raise ValueError(
                f"{table.source} has {len(table.names)} columns with no header, and the model's "
                f"pool had {len(self.pool_columns)}; give it the same, "
                f"even if {targets[0]} is blank"
            )


def has_no_header(names: tuple[str, ...]) -> bool:
    return names == default_names(len(names))
