"""A fitted model as the attributes that scikit-learn's users expect."""

from typing import Any

import numpy as np

from gpuvol.models.fitted import FittedModel
from gpuvol.runtime.arrays import Floats
from gpuvol.tables.table import is_default_name


def per_target(values: list[Any], multi_output: bool) -> Any:
    """Return the only target's value, or an array whose last axis runs over the targets."""
    return np.array(values).T if multi_output else values[0]


def coefficients(
    fitted: FittedModel, *, multi_output: bool, has_names: bool
) -> tuple[Any, Floats, list[str]]:
    """Return the intercept, the slopes in the original units, and the names of their features."""
    coef = per_target([model.coef for model in fitted.models], multi_output)
    intercept, *slopes = fitted.design.original_units(coef)
    names = fitted.design.names[1:]
    slope_of = dict(zip(names, slopes, strict=True))
    is_matrix = not has_names and all(map(is_default_name, fitted.input_columns))
    if is_matrix and set(names) <= set(fitted.input_columns):
        names = list(fitted.input_columns)  # Its constant columns are listed too, with slope 0.
    zero = np.zeros_like(intercept)
    return intercept, np.array([slope_of.get(name, zero) for name in names]).T, names
