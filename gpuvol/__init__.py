"""Choose the rows worth labelling by exact volume sampling, and fit on those few.

The names in ``__all__`` are the public API. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpuvol.api.design import design_matrix
    from gpuvol.api.estimator import VolumeRegressor
    from gpuvol.api.least_squares import fit_subset, subset_pinv
    from gpuvol.api.leverage import (
        lam_for_dimension,
        leverage_sample,
        leverage_scores,
        leveraged_volume_sample,
    )
    from gpuvol.api.load_model import load_model
    from gpuvol.api.refined import refined_sample
    from gpuvol.api.sampler import VolumeSampler, volume_sample
    from gpuvol.api.scores import design_scores
    from gpuvol.api.study import Study
    from gpuvol.tables.design import Design

__version__ = "0.1.0"

__all__ = [
    "Design",
    "Study",
    "VolumeRegressor",
    "VolumeSampler",
    "design_matrix",
    "design_scores",
    "fit_subset",
    "lam_for_dimension",
    "leverage_sample",
    "leverage_scores",
    "leveraged_volume_sample",
    "load_model",
    "refined_sample",
    "subset_pinv",
    "volume_sample",
]

# A name is imported on first use, so that `gpuvol --help` waits for no NumPy or Numba.
_MODULE_OF_NAME = {
    "Design": "design",
    "Study": "study",
    "VolumeRegressor": "estimator",
    "VolumeSampler": "sampler",
    "design_matrix": "design",
    "design_scores": "scores",
    "fit_subset": "least_squares",
    "lam_for_dimension": "leverage",
    "leverage_sample": "leverage",
    "leverage_scores": "leverage",
    "leveraged_volume_sample": "leverage",
    "load_model": "load_model",
    "refined_sample": "refined",
    "subset_pinv": "least_squares",
    "volume_sample": "sampler",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gpuvol' has no attribute {name!r}")
    return getattr(import_module(f"gpuvol.api.{_MODULE_OF_NAME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
