"""Fitted models as versioned, readable JSON. docs/formats.md describes the format.

Each target has a readable part, with its coefficients in the table's own units, and *details*,
which are the rest of its record.
"""

import json
from pathlib import Path
from types import NoneType
from typing import Any

import numpy as np

from gpuvol import old_formats
from gpuvol.models import records
from gpuvol.models.fitted import FittedModel, FittedTarget
from gpuvol.tables.design import Design, standard_units
from gpuvol.tables.encoding import encoders
from gpuvol.tables.writing.files import whole_file

FORMAT = "gpuvol model"
VERSION = 4

_FIRST_BYTES = f'{{\n  "format": "{FORMAT}"'.encode()
_READABLE_KEYS = ("coef", "lam", "rmse", "r2", "log")  # A record's other keys are its details.

_NUMBER = (int, float)
_TYPES_BY_KEY: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(["target", "feature", "column"], (str,)),
    **dict.fromkeys(["n_labels", "rank", "row", "start", "derivative", "step"], (int,)),
    **dict.fromkeys(["log", "lam_was_given", "positive", "rough", "normalizes"], (bool,)),
    **dict.fromkeys(["intercept", "label", "expected", "ceiling", "between", "widening"], _NUMBER),
    **dict.fromkeys(["lam", "rmse", "r2", "pool_mean", "pool_mean_std"], (*_NUMBER, NoneType)),
    **dict.fromkeys(["blanks", "pool_columns", "warnings"], (list,)),
}


def write_model(saved: FittedModel, path: Path) -> None:
    with whole_file(path) as file:
        file.write(to_text(saved).encode())


def to_text(saved: FittedModel) -> str:
    """Return the contents of the model file."""
    first, *more = [_readable_part(target, saved.design) for target in saved.targets]
    readable = {
        "format": FORMAT,
        "version": VERSION,
        **first,
        "more_targets": more,
        "columns": [encoders.to_record(encoder) for encoder in saved.design._encoders],
        "blanks": saved.blanks,
        "pool_columns": saved.pool_columns,
        "spreads": None if saved.spreads is None else saved.spreads.tolist(),
    }
    text = json.dumps(readable, indent=2, ensure_ascii=False, allow_nan=False)
    # Nobody reads the details, and they may be most of the file, so they go on one last line.
    details = [_details(target) for target in saved.targets]
    details_text = json.dumps(details, default=lambda array: array.tolist())
    return text.removesuffix("\n}") + f',\n  "details": {details_text}\n}}\n'


def _readable_part(target: FittedTarget, design: Design) -> dict[str, Any]:
    """Return what a person may want to look up about one target."""
    model = target.model
    intercept, *slopes = design.original_units(model.coef).tolist()
    named_slopes = zip(design.names[1:], slopes, strict=True)
    return {
        "target": target.name,
        "n_labels": target.n_labels,
        "lam": model.lam,
        "lam_was_given": target.lam_was_given,
        **records.claims_to_record(target.claims),
        "log": model.log,
        "nonlinear": model.process is not None,
        "preprocessing": model.preprocessing.name if model.preprocessing else None,
        "findings": records.findings_to_record(target.findings),
        "intercept": intercept,
        "coefficients": [{"feature": name, "value": value} for name, value in named_slopes],
    }


def _details(target: FittedTarget) -> records.Record:
    record = records.to_record(target)
    return {key: value for key, value in record.items() if key not in _READABLE_KEYS}


def is_model_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FIRST_BYTES)) == _FIRST_BYTES


def read_model(path: Path) -> FittedModel:
    """Read a model file of any version, or say what is wrong with it."""
    try:
        contents = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        contents = None
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a whole gpuvol model; write one with `gpuvol fit --save` or `save`"
        )
    if contents.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {contents.get('version')}, and this gpuvol reads up to "
            f"version {VERSION}; upgrade gpuvol"
        )
    try:
        return _parse(old_formats.upgrade_model_file(contents))
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); save the model again") from None


def _parse(contents: dict[str, Any]) -> FittedModel:
    _check_types(contents)
    design = Design(None, (), tuple(encoders.from_record(record) for record in contents["columns"]))
    readable_parts = [contents, *contents["more_targets"]]
    targets = [
        _parse_target(readable, details, design)
        for readable, details in zip(readable_parts, contents["details"], strict=True)
    ]
    spreads = contents.get("spreads")
    if spreads is not None and len(spreads) != len(design.names) - 1:
        raise ValueError("its spreads are not those of its columns")
    return FittedModel(
        targets=targets,
        design=design,
        blanks=tuple(contents["blanks"]),
        pool_columns=tuple(contents["pool_columns"]),
        spreads=None if spreads is None else np.array(spreads, dtype=float),
    )


def _check_types(*parts: Any) -> None:
    """Refuse a value of the wrong type, which would fail later or be misread. Look at any depth."""
    for part in parts:
        if isinstance(part, list) and part and isinstance(part[0], dict):
            _check_types(*part)
        if not isinstance(part, dict):
            continue
        for key, value in part.items():
            if type(value) not in _TYPES_BY_KEY.get(key, (type(value),)):
                raise ValueError(f"{key} is {json.dumps(value)[:40]}")
        _check_types(*part.values())


def _parse_target(
    readable: dict[str, Any], details: records.Record, design: Design
) -> FittedTarget:
    """Put a target's record together again, from its readable part and its details."""
    entries = readable["coefficients"]
    if [entry["feature"] for entry in entries] != design.names[1:]:
        raise ValueError("its coefficients are not those of its columns")
    slopes = [entry["value"] for entry in entries]
    coef = standard_units(design, np.array([readable["intercept"], *slopes], dtype=float))
    if not np.isfinite(coef).all():
        raise ValueError("a coefficient or a scale is not a number")
    record = {"coef": coef, "log": readable["log"]}
    for key in ("lam", "rmse", "r2"):
        record[key] = records.number_or_nan(readable[key])
    model = records.from_record(record | details)
    model.responses(np.zeros((1, len(slopes))))  # This raises if an array has the wrong shape.
    return FittedTarget(
        name=readable["target"],
        n_labels=readable["n_labels"],
        model=model,
        lam_was_given=readable.get("lam_was_given", False),
        claims=records.claims_from_record(readable),
        findings=records.findings_from_record(readable.get("findings")),
    )
