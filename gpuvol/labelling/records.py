"""A fit as plain values, for pickles and model files. The keys must never change."""

from typing import Any

import numpy as np

from gpuvol.regression.evidence import Uncertainty
from gpuvol.regression.fit import Fit

_FIT = "coef", "lam", "rmse", "r2", "unit", "centre", "uncertainty", "bias"
_UNCERTAINTY = "noise", "scales", "directions", "variances", "unseen"


def to_record(fit: Fit) -> dict[str, Any]:
    spread = dict(zip(_UNCERTAINTY, vars(fit.uncertainty).values(), strict=True))
    return dict(zip(_FIT, vars(fit).values(), strict=True)) | {"uncertainty": spread}


def from_record(record: dict[str, Any]) -> Fit:
    spread: Any = [np.array(record["uncertainty"][key], float) for key in _UNCERTAINTY]
    spread[2] = spread[2].reshape(len(spread[3]), len(spread[1]))  # JSON forgets an empty shape
    record = record | {"uncertainty": Uncertainty(*spread)}
    return Fit(*(record[key] for key in _FIT))
