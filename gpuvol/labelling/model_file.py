"""A fitted model as versioned, readable JSON. docs/commands.md describes the format."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuvol.labelling import records
from gpuvol.regression.fit import Fit
from gpuvol.tables.design import Design, standard_units
from gpuvol.tables.encoding.encoders import from_record, to_record

FORMAT, VERSION = "gpuvol model", 2
_OPENING = f'{{\n  "format": "{FORMAT}"'.encode()
_READABLE = ("coef", "lam", "rmse", "r2", "log")  # the keys of a fit that are not among its details


@dataclass(frozen=True)
class SavedModel:
    target: str
    n_labels: int
    design: Design
    fit: Fit
    blanks: tuple[str, ...]  # the pool's own spellings of a blank
    pool_columns: tuple[str, ...]


def known(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None


def to_text(model: SavedModel) -> str:
    fit, names = model.fit, model.design.names
    intercept, *slopes = model.design.original_units(fit.coef).tolist()
    readable = {
        "format": FORMAT,
        "version": VERSION,
        "target": model.target,
        "n_labels": model.n_labels,
        "lam": fit.lam,
        "rmse": known(fit.rmse),
        "r2": known(fit.r2),
        "log": fit.log,
        "nonlinear": bool(fit.curve),
        "intercept": intercept,
        "coefficients": [
            {"feature": name, "value": value} for name, value in zip(names[1:], slopes, strict=True)
        ],
        "columns": list(map(to_record, model.design._encoders)),
        "blanks": model.blanks,
        "pool_columns": model.pool_columns,
    }
    record = {key: own for key, own in records.to_record(fit).items() if key not in _READABLE}
    # One line for these, which nobody reads and which may be most of the file.
    last = json.dumps(record, default=lambda value: value.tolist())
    text = json.dumps(readable, indent=2, ensure_ascii=False, allow_nan=False)
    return f'{text[:-2]},\n  "details": {last}\n}}\n'


def is_model(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def read_model(path: Path) -> SavedModel:
    try:
        stored = json.loads(path.read_bytes())
    except ValueError:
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
    if [entry["feature"] for entry in stored["coefficients"]] != design.names[1:]:
        raise ValueError("its coefficients are not those of its columns")
    coef = np.array(
        [stored["intercept"], *(entry["value"] for entry in stored["coefficients"])], float
    )
    record = {key: np.nan if stored[key] is None else stored[key] for key in ("lam", "rmse", "r2")}
    record["coef"] = standard_units(design, coef)
    if stored["version"] == 1:
        record |= stored["uncertainty"] | {"uncertainty": stored["uncertainty"]}
    else:
        record |= stored["details"] | {"log": stored["log"]}
    fit = records.from_record(record)
    if not np.isfinite(fit.coef).all():
        raise ValueError("a coefficient or a scale is not a number")
    lists = tuple(stored["blanks"]), tuple(stored["pool_columns"])
    return SavedModel(stored["target"], stored["n_labels"], design, fit, *lists)
