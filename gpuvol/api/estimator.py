"""A scikit-learn estimator that fits from a budget of labels."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gpuvol.api import checks
from gpuvol.api.design import default_lam, design_matrix
from gpuvol.api.regression import fit_subset
from gpuvol.api.sampler import volume_sample
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.kinds import is_frame
from gpuvol.tables.table import default_names

_LABELS_PER_COLUMN = 10


class VolumeRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression that chooses which rows to label, by volume sampling.

    X goes through `design_matrix`, so a data frame may have text, dates and blanks.

    Parameters
    ----------
    n_labels : int, optional
        The budget. By default ten for each coefficient. A smaller X is labelled in full.
    lam : float, optional
        The ridge penalty on standardized features, for sampling and fitting alike. By default 0,
        unless the budget is below the rank.
    method, backend : str
        As in `volume_sample`.
    random_state : optional
        Whatever `numpy.random.default_rng` takes.

    Attributes
    ----------
    rows_ : the positions that were labelled
    coef_, intercept_ : in the original units, one for each of `feature_names_`
    feature_names_ : the features after encoding; for a plain array, all its columns
    lam_ : the penalty that was used
    notes_ : what was encoded, filled or left out

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> model = gpuvol.VolumeRegressor(5).fit(X, lambda rows: X[rows] @ [2, -1] + 3)
    >>> model.coef_.round(6), len(model.rows_)
    (array([ 2., -1.]), 5)
    """

    def __init__(
        self,
        n_labels: int | None = None,
        *,
        lam: float | None = None,
        method: str = "auto",
        backend: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_labels = n_labels
        self.lam = lam
        self.method = method
        self.backend = backend
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """`y` holds a label for every row, of which only the chosen are read and the rest may be
        NaN. Or it is a function, called once with the chosen positions, that returns theirs.
        """
        if y is None:
            raise ValueError("VolumeRegressor requires y to be passed, but the target y is None")
        X = self._checked(X, reset=True)
        every_column = None if is_frame(X) else default_names(X.shape[1])
        design = design_matrix(X, columns=every_column)
        n_rows, n_columns = design.X.shape
        budget = _LABELS_PER_COLUMN * n_columns if self.n_labels is None else self.n_labels
        if not (size := min(checks.count(budget, "n_labels"), n_rows)):
            raise ValueError("n_labels must be at least 1, not 0")
        self.lam_ = default_lam(design, size, self.backend) if self.lam is None else self.lam
        lam = design.penalties(self.lam_)
        self.rows_ = volume_sample(
            design.X, size, lam=lam, rng=self.random_state, method=self.method, backend=self.backend
        )
        self._coef = fit_subset(design.X, self.rows_, _labels(y, self.rows_, n_rows), lam=lam)
        self._design, self.notes_ = replace(design, X=None), design.notes  # not the pool itself

        restated = dict(zip(design.names, design.original_units(self._coef), strict=True))
        self.feature_names_ = list(every_column or design.names[1:])
        self.intercept_ = restated[design.names[0]]
        slopes = [restated.get(name, 0 * self.intercept_) for name in self.feature_names_]
        self.coef_ = np.array(slopes).T
        self._frame_names = None if every_column else list(X.columns)
        return self

    def predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        if self._frame_names is None:
            X = check_array(X, ensure_all_finite="allow-nan")
        elif not is_frame(X):
            import pandas as pd

            X = pd.DataFrame(X, columns=self._frame_names)
        return self._design.transform(X) @ self._coef

    def _checked(self, X: Any, *, reset: bool) -> Any:
        if is_frame(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, ensure_all_finite="allow-nan")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _labels(y: Any, rows: Positions, n_rows: int) -> Floats:
    if callable(y):
        chosen = y(rows.copy())
    elif (everyone := np.asarray(y)).shape[:1] == (n_rows,):
        chosen = everyone[rows]
    else:
        raise ValueError(
            f"y has shape {everyone.shape}, but X has {n_rows} rows; give a label for each"
        )
    return check_array(chosen, dtype=np.float64, ensure_2d=False, input_name="y")
