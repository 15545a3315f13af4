"""A fitted model as versioned, readable JSON. docs/commands.md describes the format."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuvol.labelling import records
from gpuvol.regression.fit import Fit
from gpuvol.tables.design import Design, standard_units
from gpuvol.tables.encoding.encoders import OneHot, from_record, to_record

FORMAT, VERSION = "gpuvol model", 2
_OPENING = f'{{\n  "format": "{FORMAT}"'.encode()
_READABLE = ("coef", "lam", "rmse", "r2", "log")  # the keys of a fit that are not among its details


class Target(NamedTuple):
    name: str
    n_labels: int
    fit: Fit


@dataclass(frozen=True)
class SavedModel:
    targets: Sequence[Target]
    design: Design
    blanks: tuple[str, ...]  # the pool's own spellings of a blank
    pool_columns: tuple[str, ...]

    @property
    def expected(self) -> dict[str, tuple[str, ...]]:
        """The columns that it needs, each with its levels if it is a category."""
        return {
            own.column: (own.baseline, *own.levels) if isinstance(own, OneHot) else ()
            for own in self.design._encoders
        }


def finite_or_none(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None


def to_text(model: SavedModel) -> str:
    first, *more = (_readable(target, model.design) for target in model.targets)
    readable = {"format": FORMAT, "version": VERSION} | first
    readable |= {"more_targets": more, "columns": list(map(to_record, model.design._encoders))}
    readable |= {"blanks": model.blanks, "pool_columns": model.pool_columns}
    found = (records.to_record(target.fit).items() for target in model.targets)
    details = [{key: value for key, value in own if key not in _READABLE} for own in found]
    # One line for these, which nobody reads and which may be most of the file.
    last = json.dumps(details, default=lambda value: value.tolist())
    text = json.dumps(readable, indent=2, ensure_ascii=False, allow_nan=False)
    return f'{text[:-2]},\n  "details": {last}\n}}\n'


def _readable(target: Target, design: Design) -> dict[str, Any]:
    intercept, *slopes = design.original_units((fit := target.fit).coef).tolist()
    pairs = zip(design.names[1:], slopes, strict=True)
    return {
        "target": target.name,
        "n_labels": target.n_labels,
        "lam": fit.lam,
        "rmse": finite_or_none(fit.rmse),
        "r2": finite_or_none(fit.r2),
        "log": fit.log,
        "nonlinear": bool(fit.curve),
        "intercept": intercept,
        "coefficients": [{"feature": name, "value": value} for name, value in pairs],
    }


def is_model(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def read_model(path: Path) -> SavedModel:
    try:
        stored = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ValueError(f"{path} is not a whole gpuvol model; write one with `gpuvol fit --save`")
    if stored.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {stored.get('version')}, and this gpuvol reads up to "
            f"version {VERSION}; upgrade gpuvol"
        )
    try:
        return _model(stored)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); save the model again") from None


def _model(stored: dict[str, Any]) -> SavedModel:
    design = Design(None, (), tuple(map(from_record, stored["columns"])))
    if stored["version"] == 1:
        pairs = [(stored, stored["uncertainty"] | {"uncertainty": stored["uncertainty"]})]
    else:
        pairs = list(zip([stored, *stored["more_targets"]], stored["details"], strict=True))
    targets = [_target(readable, details, design) for readable, details in pairs]
    return SavedModel(targets, design, tuple(stored["blanks"]), tuple(stored["pool_columns"]))


def _target(readable: dict[str, Any], details: dict[str, Any], design: Design) -> Target:
    entries = readable["coefficients"]
    if [entry["feature"] for entry in entries] != design.names[1:]:
        raise ValueError("its coefficients are not those of its columns")
    coef = np.array([readable["intercept"], *(entry["value"] for entry in entries)], float)
    record = {
        key: np.nan if readable[key] is None else readable[key] for key in ("lam", "rmse", "r2")
    }
    record |= {"coef": standard_units(design, coef), "log": readable.get("log", False)}
    if not np.isfinite(record["coef"]).all():
        raise ValueError("a coefficient or a scale is not a number")
    return Target(readable["target"], readable["n_labels"], records.from_record(record | details))
