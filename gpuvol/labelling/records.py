"""A fit as plain values, for pickles and model files. The keys must never change."""

from dataclasses import fields
from typing import Any

import numpy as np

from gpuvol.regression.curved import Curve
from gpuvol.regression.fit import Fit
from gpuvol.regression.geometry import Lift
from gpuvol.regression.linear import Uncertainty

# Each in the order of its class's fields.
_FIT = "coef lam rmse r2 unit centre uncertainty bias curve log positive"
_UNCERTAINTY = "noise diagonal directions variances"
_CURVE = "ranked knots anchors straight near level duals share noises"
_LIFT = "scales extra"


def _keyed(keys: str, value: Any) -> dict[str, Any]:
    values = value if isinstance(value, tuple) else [getattr(value, f.name) for f in fields(value)]
    return dict(zip(keys.split(), values, strict=True))


def _ordered(keys: str, record: dict[str, Any]) -> list[Any]:
    return [record[key] for key in keys.split()]


def to_record(fit: Fit) -> dict[str, Any]:
    record = _keyed(_FIT, fit) | {"uncertainty": _keyed(_UNCERTAINTY, fit.uncertainty)}
    if fit.curve:
        curve = _keyed(_CURVE, fit.curve)
        record["curve"] = curve | {key: _keyed(_LIFT, curve[key]) for key in ("straight", "near")}
    return record


def from_record(record: dict[str, Any]) -> Fit:
    """Arrays may have become lists, which forget the shape of an empty one."""
    record, spread = _with_arrays(record), _with_arrays(record["uncertainty"])
    spread["directions"] = spread["directions"].reshape(
        len(spread["variances"]), len(record["centre"])
    )
    if "unseen" in spread:  # as in model files of version 1 and pickles of version 2
        record |= {"curve": None, "log": False, "positive": False}
        spread |= {
            "diagonal": spread["unseen"] * spread["scales"] ** 2,
            "directions": spread["directions"] * spread["scales"],
            "variances": spread["variances"] - spread["unseen"],
        }
    record["uncertainty"] = Uncertainty(*_ordered(_UNCERTAINTY, spread))
    if record["curve"]:
        curve = _with_arrays(record["curve"])
        for key in ("straight", "near"):
            curve[key] = Lift(*_ordered(_LIFT, _with_arrays(curve[key])))
        record["curve"] = Curve(*_ordered(_CURVE, curve | {"ranked": curve["ranked"].astype(int)}))
    return Fit(*_ordered(_FIT, record))


def _with_arrays(record: dict[str, Any]) -> dict[str, Any]:
    return {key: np.array(v, float) if isinstance(v, list) else v for key, v in record.items()}
