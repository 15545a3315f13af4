"""A model as a dictionary of plain values, for pickles and model files.

The keys are a stored format and must never change, whatever the fields come to be called.
"""

import re
from typing import Any

import numpy as np

from gpuvol import old_formats
from gpuvol.models.bayesian_ridge import PredictiveVariance
from gpuvol.models.fitted import (
    DEVIATIONS_FOR_90,
    Claims,
    Findings,
    FittedModel,
    FittedTarget,
    Mean,
    Subgroup,
)
from gpuvol.models.gaussian_process import GaussianProcess, ProcessKernels
from gpuvol.models.geometry import FeatureMap, rank_curves
from gpuvol.models.model import Model
from gpuvol.models.spectra import Preprocessing
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.flags import flag, for_commands
from gpuvol.tables.table import unique_names

Record = dict[str, Any]

# Warnings are stored as the commands word them. These are all the places where one has a flag.
_STORED_FLAG = re.compile(
    r"(?<=; label more, without )--refine$"
    r"|(?<=; make it one with )--numeric .*$"
    r"|--(nonlinear|log|log-target .*)(?= has \d+% less error; try it$)"
)


def to_record(target: FittedTarget) -> Record:
    """Return a target's model and its error as numbers, arrays and dictionaries of those."""
    model = target.model
    variance = model.predictive_variance
    return {
        "coef": model.coef,
        "lam": model.lam,
        "rmse": target.claims.rmse,
        "r2": target.claims.r2,
        "unit": model.response_scale,
        "centre": model.mean_row,
        "uncertainty": {
            "noise": variance.noise,
            "diagonal": variance.diagonal,
            "directions": variance.directions,
            "variances": variance.variances,
        },
        "bias": model.bias,
        "curve": _process_to_record(model.process) if model.process else None,
        "log": model.log,
        "ceiling": model.log_ceiling,
        "between": model.group_variance,
        "positive": model.looks_positive,
        "widening": model.widening,
        "limits": model.limits,
        "spectrum": _preprocessing_to_record(model.preprocessing) if model.preprocessing else None,
    }


def from_record(record: Record) -> Model:
    """Rebuild a model from a record of any version. Its arrays may have become lists."""
    record = old_formats.upgrade_model_record(record)
    variance = record["uncertainty"]
    spectrum = record.get("spectrum")
    # An empty list has forgotten its shape.
    directions_shape = len(variance["variances"]), len(record["centre"])
    return Model(
        coef=_floats(record["coef"]),
        lam=record["lam"],
        response_scale=record["unit"],
        mean_row=_floats(record["centre"]),
        predictive_variance=PredictiveVariance(
            noise=variance["noise"],
            diagonal=_floats(variance["diagonal"]),
            directions=_floats(variance["directions"]).reshape(directions_shape),
            variances=_floats(variance["variances"]),
        ),
        bias=_floats(record["bias"]),
        has_spread=not np.isnan(record["rmse"]),
        process=_process_from_record(record["curve"]) if record["curve"] else None,
        preprocessing=_preprocessing_from_record(spectrum) if spectrum else None,
        log=record["log"],
        log_ceiling=record["ceiling"],
        group_variance=record["between"],
        looks_positive=record["positive"],
        widening=record.get("widening", 1.0),
        limits=_pair(record["limits"]) if record.get("limits") else None,
    )


def fitted_to_record(fitted: FittedModel) -> Record:
    """Return all targets' models as a pickle holds them. The design pickles itself."""
    targets = [
        {
            "name": target.name,
            "n_labels": target.n_labels,
            "model": to_record(target),
            "lam_was_given": target.lam_was_given,
            **claims_to_record(target.claims),
            "findings": findings_to_record(target.findings),
        }
        for target in fitted.targets
    ]
    return {
        "targets": targets,
        "design": fitted.design,
        "blanks": fitted.blanks,
        "pool_columns": fitted.pool_columns,
        "spreads": fitted.spreads,
    }


def fitted_from_record(record: Record) -> FittedModel:
    """Undo `fitted_to_record`."""
    targets = [
        FittedTarget(
            name=target["name"],
            n_labels=target["n_labels"],
            model=from_record(target["model"]),
            lam_was_given=target["lam_was_given"],
            claims=claims_from_record(target["model"] | target),
            findings=findings_from_record(target["findings"]),
        )
        for target in record["targets"]
    ]
    return FittedModel(
        targets=targets,
        design=record["design"],
        blanks=record["blanks"],
        pool_columns=unique_names(record["pool_columns"]),
        spreads=record["spreads"],
    )


def claims_to_record(claims: Claims) -> Record:
    """Return the claims under the keys of `gpuvol fit --json`, with None for NaN."""
    record: Record = {
        "rmse": finite_or_none(claims.rmse),
        "rmse_interval": [finite_or_none(end) for end in claims.rmse_interval],
        "r2": finite_or_none(claims.r2),
        **_mean_to_record(claims.mean, "pool_mean", "pool_mean_std", "pool_mean_interval"),
    }
    if claims.by:
        record["by"] = claims.by
        record["means_by"] = [
            {
                "value": subgroup.value,
                "n_rows": subgroup.n_rows,
                "n_labels": subgroup.n_labels,
                **_mean_to_record(subgroup.mean, "mean", "std", "interval"),
            }
            for subgroup in claims.subgroups
        ]
    return record


def claims_from_record(record: Record) -> Claims:
    """Undo `claims_to_record`. Old formats have no range for the RMSE, and may have no mean."""
    subgroups = [
        Subgroup(
            value=entry["value"],
            n_rows=entry["n_rows"],
            n_labels=entry["n_labels"],
            mean=_mean_from_record(entry, "mean", "std", "interval"),
        )
        for entry in record.get("means_by", [])
    ]
    return Claims(
        rmse=number_or_nan(record["rmse"]),
        rmse_interval=_pair(record.get("rmse_interval", [None, None])),
        r2=number_or_nan(record["r2"]),
        mean=_mean_from_record(record, "pool_mean", "pool_mean_std", "pool_mean_interval"),
        by=record.get("by", ""),
        subgroups=subgroups,
    )


def _mean_to_record(mean: Mean, value_key: str, std_key: str, interval_key: str) -> Record:
    return {
        value_key: finite_or_none(mean.value),
        std_key: finite_or_none(mean.std),
        interval_key: [finite_or_none(end) for end in mean.interval],
    }


def _mean_from_record(record: Record, value_key: str, std_key: str, interval_key: str) -> Mean:
    value = number_or_nan(record.get(value_key))
    std = number_or_nan(record.get(std_key))
    reach = DEVIATIONS_FOR_90 * std
    return Mean(value, std, _pair(record.get(interval_key, [value - reach, value + reach])))


def finite_or_none(value: float) -> float | None:
    """Return None in place of NaN or infinity, which JSON lacks."""
    return float(value) if np.isfinite(value) else None


def number_or_nan(value: float | None) -> float:
    return np.nan if value is None else float(value)


def _pair(ends: Any) -> tuple[float, float]:
    low, high = ends
    return number_or_nan(low), number_or_nan(high)


def findings_to_record(findings: Findings | None) -> Record | None:
    if findings is None:
        return None
    return {**findings, "warnings": [for_commands(warning) for warning in findings["warnings"]]}


def findings_from_record(record: Record | None) -> Findings | None:
    """Undo `findings_to_record`."""
    if record is None:
        return None
    warnings = [_STORED_FLAG.sub(lambda found: flag(found[0]), text) for text in record["warnings"]]
    return Findings(
        rank=record["rank"],
        better_than_mean=record["better_than_mean"],
        rough=record["rough"],
        forecast=[
            {"n_labels": step["n_labels"], "rmse": float(step["rmse"])}
            for step in record["forecast"]
        ],
        mistyped=record["mistyped"],
        warnings=warnings,
        effects=record.get("effects"),
    )


def _process_to_record(process: GaussianProcess) -> Record:
    """Return the record that is stored under "curve"."""
    kernels = process.kernels
    return {
        "ranked": kernels.ranks.columns,
        "knots": kernels.ranks.knots,
        "anchors": kernels.training_rows,
        "straight": _map_to_record(kernels.linear_map),
        "near": _map_to_record(kernels.distance_map),
        "level": process.intercept,
        "slopes": process.slopes,
        "duals": process.dual_coef,
        "share": process.matern_share,
        "noises": process.weighted_noise,
    }


def _process_from_record(record: Record) -> GaussianProcess:
    """Undo `_process_to_record`."""
    kernels = ProcessKernels(
        training_rows=_floats(record["anchors"]),
        ranks=rank_curves(np.asarray(record["ranked"], dtype=np.int64), _floats(record["knots"])),
        linear_map=_map_from_record(record["straight"]),
        distance_map=_map_from_record(record["near"]),
    )
    return GaussianProcess(
        kernels=kernels,
        intercept=record["level"],
        slopes=_floats(record["slopes"]),
        dual_coef=_floats(record["duals"]),
        matern_share=record["share"],
        weighted_noise=_floats(record["noises"]),
    )


def _preprocessing_to_record(preprocessing: Preprocessing) -> Record:
    return {
        "start": preprocessing.start,
        "means": preprocessing.means,
        "scales": preprocessing.scales,
        "normalizes": preprocessing.normalizes,
        "derivative": preprocessing.derivative,
        "taps": preprocessing.taps,
        "step": preprocessing.step,
        "centre": preprocessing.centre,
        "spread": preprocessing.spread,
    }


def _preprocessing_from_record(record: Record) -> Preprocessing:
    return Preprocessing(
        start=record["start"],
        means=_floats(record["means"]),
        scales=_floats(record["scales"]),
        normalizes=record["normalizes"],
        derivative=record["derivative"],
        taps=tuple(record["taps"]),
        step=record["step"],
        centre=_floats(record["centre"]),
        spread=record["spread"],
    )


def _map_to_record(feature_map: FeatureMap) -> Record:
    return {"scales": feature_map.scales, "extra": feature_map.extra}


def _map_from_record(record: Record) -> FeatureMap:
    return FeatureMap(scales=_floats(record["scales"]), extra=_floats(record["extra"]))


def _floats(values: Any) -> Floats:
    return np.asarray(values, dtype=np.float64)
