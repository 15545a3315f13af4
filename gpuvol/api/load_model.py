"""`load_model`: a model file as a fitted estimator."""

import os
from pathlib import Path

from gpuvol.api.estimator import VolumeRegressor
from gpuvol.models import model_file


def load_model(path: str | os.PathLike[str]) -> VolumeRegressor:
    """Read a model that `VolumeRegressor.save` or ``gpuvol fit --save`` wrote, in any release.

    Parameters
    ----------
    path : str or path
        The model's JSON file. It holds only data, so reading it runs no code.

    Returns
    -------
    VolumeRegressor
        Fitted, but without `rows_`. It finds its columns by name, as `gpuvol predict` does.

    Examples
    --------
    >>> import gpuvol, numpy as np, tempfile
    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gpuvol.VolumeRegressor(5).fit(X, X @ [2, -1]).save(f"{folder}/model.json")
    ...     model = gpuvol.load_model(f"{folder}/model.json")
    >>> model.predict([[1, 1]]).round(6)
    array([1.])
    """
    fitted = model_file.read_model(Path(path))
    first = fitted.targets[0]
    logged = [target.name for target in fitted.targets if target.model.log]
    estimator = VolumeRegressor(
        lam=first.model.lam if first.lam_was_given else None,
        nonlinear=any(model.process for model in fitted.models),
        log_target=logged if 0 < len(logged) < len(fitted.targets) else bool(logged),
    )
    estimator._adopt(fitted, notes=())
    return estimator
