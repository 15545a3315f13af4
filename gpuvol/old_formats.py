"""Upgrades from the pickles and model files of earlier releases to today's plain values.

Each function returns a value of today's format unchanged. Three things live elsewhere:

- Pickles of version 1 name their classes, so `api.estimator.VolumeRegressor`,
  `tables.design.Design` and the stubs in `tables.encoders` must stay importable.
- Label files have no version number. `tables.label_files.version1` matches the oldest to their
  pool by their cells.
- `tables.version1` reads a pool's cells as the release that wrote those label files did.
"""

from typing import Any

import numpy as np

from gpuvol import stored

Record = dict[str, Any]


def upgrade_estimator_state(state: Record) -> Record:
    """Upgrade the pickled attributes of a `VolumeRegressor`."""
    version = stored.version_of(state)
    if version < 2:
        state = state | {"refine": False}
        is_fitted = "coef_" in state
        if is_fitted:
            state |= {"rmse_": np.nan, "r2_": np.nan, "_fits": []}
    if version < 3:
        state = state | {"nonlinear": False, "log_target": False}
    if version < 4 and "coef_" in state:
        state = _with_one_fitted_record(state)
    if version < 5:
        state = state | {"preprocess": True}
    return state


def _with_one_fitted_record(state: Record) -> Record:
    """Gather "_fits", "_coef" and "_design" under "_fitted". The targets had no names."""
    state = dict(state)
    coef = state.pop("_coef")
    models = state.pop("_fits") or [_model_of_coef(column) for column in np.atleast_2d(coef.T)]
    targets = [
        {
            "name": f"label{number}" if coef.ndim > 1 else "label",
            "n_labels": len(state["rows_"]),
            "model": model,
            "lam_was_given": state["lam"] is not None,
            "pool_mean": np.nan,
            "pool_mean_std": np.nan,
            "findings": None,
        }
        for number, model in enumerate(models, start=1)
    ]
    fitted = {
        "targets": targets,
        "design": state.pop("_design"),
        "blanks": (),
        "pool_columns": state["_frame_names"] or [""] * state["n_features_in_"],
        "spreads": None,
    }
    no_mean = np.full(coef.shape[1:], np.nan)[()]
    state |= {"pool_mean_": no_mean, "pool_mean_std_": no_mean}
    return state | {"_fitted": fitted, "_multi_output": coef.ndim > 1, "_by_name": False}


def _model_of_coef(coef: Any) -> Record:
    """Return the record of a linear model of whose errors nothing is known, as in version 1."""
    zeros = np.zeros(len(coef) - 1)
    unknown = {"noise": np.nan, "diagonal": zeros, "directions": [], "variances": []}
    return dict.fromkeys(["lam", "rmse", "r2"], np.nan) | {
        "coef": coef,
        "unit": 1.0,
        "centre": zeros,
        "uncertainty": unknown,
        "bias": np.zeros(len(coef)),
        "curve": None,
        "log": False,
        "positive": False,
    }


def upgrade_design_state(state: Record) -> Record:
    """Upgrade a pickled `Design`. Version 1 held its encoders as objects, and not as records."""
    if stored.version_of(state) > 1:
        return state
    columns = [{"encoding": stub.encoding, **vars(stub)} for stub in state["_encoders"]]
    return state | {"columns": columns, "rows": state["_rows"]}


def upgrade_model_file(contents: Record) -> Record:
    """Upgrade a model file. Version 1 had one linear target, with its details in "uncertainty"."""
    if contents["version"] > 1:
        return contents
    details = contents["uncertainty"] | {"uncertainty": contents["uncertainty"]}
    return contents | {"log": False, "more_targets": [], "details": [details]}


def upgrade_model_record(record: Record) -> Record:
    """Upgrade one target's model, as in model files up to version 2 and pickles up to version 3.

    Their only ceiling was against overflow. They knew no groups, and a curve had no slopes.
    """
    if "ceiling" in record:
        return record
    record = _with_diagonal_uncertainty(record)
    curve = record["curve"]
    if curve:
        curve = curve | {"slopes": np.zeros(len(record["centre"]))}
    return record | {"curve": curve, "ceiling": 300.0, "between": 0.0}


def _with_diagonal_uncertainty(record: Record) -> Record:
    """Upgrade a model from a model file of version 1 or a pickle of version 2.

    Those were linear. They held the coefficients' variance along some directions of rescaled
    columns, and one variance, "unseen", for all other directions.
    """
    old = record["uncertainty"]
    if "unseen" not in old:
        return record
    scales = np.asarray(old["scales"], dtype=float)
    variances = np.asarray(old["variances"], dtype=float)
    directions = np.reshape(old["directions"], (len(variances), len(scales)))
    uncertainty = {
        "noise": old["noise"],
        "diagonal": old["unseen"] * scales**2,
        "directions": directions * scales,
        "variances": variances - old["unseen"],
    }
    return record | {"uncertainty": uncertainty, "curve": None, "log": False, "positive": False}
