"""Choose the rows worth labelling by exact volume sampling, and fit on those few.

The names in ``__all__`` are the public API. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpuvol.api.design import design_matrix
    from gpuvol.api.estimator import VolumeRegressor
    from gpuvol.api.leverage import (
        lam_for_dimension,
        leverage_sample,
        leverage_scores,
        leveraged_volume_sample,
    )
    from gpuvol.api.refined import refined_sample
    from gpuvol.api.regression import fit_subset, subset_pinv
    from gpuvol.api.sampler import VolumeSampler, volume_sample
    from gpuvol.api.scores import design_scores

__version__ = "0.1.0"

__all__ = [
    "VolumeRegressor",
    "VolumeSampler",
    "design_matrix",
    "design_scores",
    "fit_subset",
    "lam_for_dimension",
    "leverage_sample",
    "leverage_scores",
    "leveraged_volume_sample",
    "refined_sample",
    "subset_pinv",
    "volume_sample",
]

# Imported on first use, the lightest first, so that `gpuvol --help` waits for no NumPy or Numba.
_MODULES = "sampler", "leverage", "regression", "scores", "refined", "design", "estimator"


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gpuvol' has no attribute {name!r}")
    modules = (import_module(f"gpuvol.api.{module}") for module in _MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
