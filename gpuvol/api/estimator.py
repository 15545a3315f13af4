"""A scikit-learn estimator that fits from a budget of labels."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gpuvol import stored
from gpuvol.api.design import design_matrix
from gpuvol.api.labels import LabelSource
from gpuvol.backends.derived import DerivedPool
from gpuvol.inputs import checks
from gpuvol.inputs.kinds import cupy_device, is_arrow_table, is_frame, is_structured, unwrapped
from gpuvol.inputs.pools import (
    deliver,
    open_where_it_is,
    stays_where_it_is,
)
from gpuvol.inputs.problems import open_for, warn_caller
from gpuvol.labelling.choice import choose
from gpuvol.labelling.features import Features, scaling_of
from gpuvol.labelling.model import Labelled
from gpuvol.labelling.predictions import predictions, spreads
from gpuvol.protocol import Pool
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import NO_ROWS, Floats
from gpuvol.runtime.threads import own_threads
from gpuvol.tables.encoding.verdicts import left_out
from gpuvol.tables.frames import as_table
from gpuvol.tables.table import default_names

_LABELS_PER_COLUMN = 10


class VolumeRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Linear regression that chooses which rows to label, by volume sampling.

    X is a data frame, which may have text, dates and blanks, or any matrix that `volume_sample`
    takes. Numbers are standardized, and an intercept is added.

    Parameters
    ----------
    n_labels : int, optional
        How many new rows to label. By default ten for each coefficient. If fewer are left, all.
    lam : float, optional
        By default the fit takes its ridge penalty from the labels. A number is the penalty on
        standardized features, for sampling and fitting alike, so 0 is the paper's unbiased fit.
    refine : bool
        Choose the rows as `refined_sample` does, which is a heuristic.
    method, backend : str
        As in `volume_sample`.
    random_state : optional
        Whatever `numpy.random.default_rng` takes, or a `RandomState`.

    Attributes
    ----------
    rows_ : the positions whose labels were used
    coef_, intercept_ : in the original units, one for each of `feature_names_`
    feature_names_ : the features after encoding; for a plain array, all its columns
    rmse_, r2_ : the estimated error on the pool, from the labels alone; one for each target
    lam_ : the penalty that was given, or the one that the labels favour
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
        refine: bool = False,
        method: str = "auto",
        backend: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_labels = n_labels
        self.lam = lam
        self.refine = refine
        self.method = method
        self.backend = backend
        self.random_state = random_state

    def fit(self, X: Any, y: Any, *, labelled: Any = None, exclude: Any = None) -> Self:
        """Choose rows, get their labels, and fit.

        Parameters
        ----------
        X : data frame or matrix
        y : array or function
            A label for every row, of which only the chosen and the `labelled` are read, so the
            rest may be NaN. Or a function, called once with those positions, that returns theirs.
        labelled : array of int, optional
            Rows that have labels already. With ``n_labels=0``, `y` may line up with these, and a
            row may then be listed once for each time it was measured: its label is their mean.
        exclude : array of int, optional
            Rows that cannot be labelled, and are never chosen.
        """
        if y is None:
            raise ValueError("VolumeRegressor requires y to be passed, but the target y is None")
        X, rng = self._checked(X, reset=True), checks.generator(self.random_state)
        with own_threads():
            features = self._features(X)
        warn_caller(left_out(features.design.notes) if is_frame(X) else [])
        source = LabelSource(y, features.pool.n_rows, labelled, only_fits=self.n_labels == 0)
        known, excluded = checks.spoken_for(features.pool.n_rows, source.known, exclude, "labelled")
        size = self._budget(features.pool, len(known), len(excluded))
        chosen = NO_ROWS
        if size:
            with own_threads():
                choice = choose(
                    features,
                    size,
                    labelled=known,
                    excluded=excluded,
                    lam=self.lam,
                    refine=self.refine,
                    method=self.method,
                    rng=rng,
                )
            warn_caller(choice.caveats)
            chosen = choice.rows
        rows = np.union1d(known, chosen)
        labels = source.labels_of(rows)  # the caller's code, so with the caller's threads
        with own_threads():
            fitter = Labelled(features, rows, self.lam)
            fits = [fitter.fit(target)[0] for target in labels.reshape(len(rows), -1).T]
        self.rows_, self._design, self.notes_ = rows, features.design, features.design.notes
        self._frame_names = list(X.columns) if is_frame(X) else None
        self._publish(fits, several=labels.ndim > 1)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With `return_std`, also the standard deviation of each row's label about its prediction.

        About 90% of labels lie within 1.645 of those, from two labels for each coefficient on.
        """
        check_is_fitted(self)
        if return_std and not self._fits:
            raise ValueError("this model was stored without its uncertainty; fit it again")
        X = self._checked(X, reset=False)
        with own_threads():
            pool = self._encoded(X)
            values = predictions(pool, self._coef)
            if not np.isfinite(values).all():
                row = np.argwhere(~np.isfinite(values))[0, 0]
                raise ValueError(f"X has infinity in row {row}; give finite numbers, or NaN")
            if not return_std:
                return deliver(values, cupy_device(X))
            std = spreads(pool, self._fits).reshape(values.shape)
        return deliver(values, cupy_device(X)), deliver(std, cupy_device(X))

    def _checked(self, X: Any, *, reset: bool) -> Any:
        if stays_where_it_is(X := unwrapped(X)):
            return X  # scikit-learn would gather it
        if is_arrow_table(X) or is_structured(X):
            table = as_table(X)
            X = pa.table(table.columns, names=table.names).to_pandas()
        if isinstance(X, np.ndarray) and X.dtype.kind == "V":
            return X  # bfloat16, which scikit-learn does not know
        if is_frame(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=False)

    def _features(self, X: Any) -> Features:
        if is_frame(X):
            return Features.of_design(design_matrix(X), self.backend, self.method)
        pool = open_for(X, self.method, self.backend)
        self.n_features_in_ = pool.n_columns
        return Features.of_matrix(pool)

    def _budget(self, pool: Pool, n_known: int, n_excluded: int) -> int:
        budget = _LABELS_PER_COLUMN * pool.n_columns if self.n_labels is None else self.n_labels
        size = min(checks.count(budget, "n_labels"), pool.n_rows - n_known - n_excluded)
        if not (size or n_known):
            cure = "exclude fewer rows" if budget else "n_labels must be at least 1, not 0"
            raise ValueError(f"no row would have a label: {cure}, or pass labelled=")
        return size

    def _publish(self, fits: list[Fit], *, several: bool) -> None:
        def each(values: list[Any]) -> Any:
            return np.array(values).T if several else values[0]

        self._fits, self._coef = fits, each([fit.coef for fit in fits])
        self.rmse_, self.r2_ = each([fit.rmse for fit in fits]), each([fit.r2 for fit in fits])
        self.lam_ = float(np.median([fit.lam for fit in fits])) if self.lam is None else self.lam
        names: list[str] = self._design.names
        restated = dict(zip(names, self._design.original_units(self._coef), strict=True))
        from_matrix = self._frame_names is None
        self.feature_names_ = list(default_names(self.n_features_in_)) if from_matrix else names[1:]
        self.intercept_ = restated[names[0]]
        slopes = [restated.get(name, 0 * self.intercept_) for name in self.feature_names_]
        self.coef_: Floats = np.array(slopes).T

    def _encoded(self, X: Any) -> Pool:
        if self._frame_names is not None:
            if not is_frame(X):
                import pandas as pd

                X = pd.DataFrame(X, columns=self._frame_names)
            return open_where_it_is(self._design.transform(X))
        pool = open_where_it_is(check_array(X, ensure_all_finite=False) if is_frame(X) else X)
        if pool.n_columns != self.n_features_in_:
            raise ValueError(
                f"X has {pool.n_columns} features, but VolumeRegressor is expecting "
                f"{self.n_features_in_} features as input; pass the columns it was fitted on"
            )
        return DerivedPool(pool, scaling=scaling_of(self._design))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) is not VolumeRegressor:
            return super().__reduce_ex__(protocol)
        return stored.blank, ("VolumeRegressor",), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"format_version": stored.VERSION}
        return state | ({"_fits": list(map(asdict, self._fits))} if "_fits" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if stored.version_of(state) == 1:
            unknown = {"rmse_": np.nan, "r2_": np.nan, "_fits": []} if "coef_" in state else {}
            state = state | unknown | {"refine": False}
        self.__dict__.update({name: own for name, own in state.items() if name != "format_version"})
        if "_fits" in state:
            self._fits = list(map(Fit.from_record, state["_fits"]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags
