"""A scikit-learn estimator that fits from a budget of labels."""

from dataclasses import replace
from math import ceil
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gpuvol import stored
from gpuvol.api.labels import LabelSource
from gpuvol.backends.derived import DerivedPool
from gpuvol.inputs import checks
from gpuvol.inputs.given import Given, recognize
from gpuvol.inputs.problems import warn_caller
from gpuvol.labelling import records
from gpuvol.labelling.choice import choose
from gpuvol.labelling.constraints import constraints_from
from gpuvol.labelling.features import Features, scaling_of
from gpuvol.labelling.model import Labelled, Wanted, notes_on_fit, require_positive
from gpuvol.labelling.predictions import (
    count_negatives,
    for_each_row,
    matrix_predictions,
    on_negatives,
    predictions,
)
from gpuvol.protocol import Pool
from gpuvol.regression.curved import MOST_LABELS
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import NO_ROWS, Floats
from gpuvol.runtime.threads import own_threads
from gpuvol.tables.design import apply_design, build_design
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.encoding.new_rows import notes_on_matrix
from gpuvol.tables.encoding.verdicts import left_out
from gpuvol.tables.frames import as_table
from gpuvol.tables.table import default_names, unique_names

_LABELS_PER_COLUMN = 10


class VolumeRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Regression that chooses which rows to label, by volume sampling.

    X is a data frame, which may have text, dates and blanks, or any matrix that `volume_sample`
    takes. Quantities, categories and vectors are each fitted on their own terms, with an intercept.

    Parameters
    ----------
    n_labels : int, optional
        How many new rows to label. By default ten for each coefficient. If fewer are left, all.
    lam : float, optional
        By default the fit takes its ridge penalty from the labels. A number is the penalty on
        standardized features, for sampling and fitting alike, so 0 is the paper's unbiased fit.
    refine : bool
        Choose the rows as `refined_sample` does, which is a heuristic.
    nonlinear : bool
        Fit a smooth curve as well as a plane. It takes at most 2,000 labels, and no `lam`.
    log_target : bool
        Fit the logarithm of labels that are above 0. Predictions and errors are in their own units.
    method, backend : str
        As in `volume_sample`.
    random_state : optional
        Whatever `numpy.random.default_rng` takes, or a `RandomState`.

    Attributes
    ----------
    rows_ : the positions whose labels were used
    coef_, intercept_ : in the original units, one for each of `feature_names_`. With `log_target`
        they are those of the logarithm, and with `nonlinear` those of the linear fit, for reading
    feature_names_ : the features after encoding; for a plain array, all its columns
    rmse_, r2_ : the estimated error on the pool, from the labels alone; one for each target
    lam_ : the penalty that was given, or the one that the labels favour
    notes_ : what was encoded, filled or left out, and whether many numbers were fitted as a vector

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
        nonlinear: bool = False,
        log_target: bool = False,
        method: str = "auto",
        backend: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_labels = n_labels
        self.lam = lam
        self.refine = refine
        self.nonlinear = nonlinear
        self.log_target = log_target
        self.method = method
        self.backend = backend
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        labelled: Any = None,
        exclude: Any = None,
        costs: Any = None,
        budget: float | None = None,
        groups: Any = None,
        strata: Any = None,
        at_least: int = 1,
    ) -> Self:
        """Choose rows, get their labels, and fit.

        Parameters
        ----------
        X : data frame or matrix
        y : array or function
            A label for every row, of which only the chosen and the `labelled` are read, so the
            rest may be NaN. Or a function, called once with those positions, that returns theirs.
            A label that is NaN or masked is left out, with a warning.
        labelled : array of int, optional
            Rows that have labels already. With ``n_labels=0``, `y` may line up with these, and a
            row may then be listed once for each time it was measured: its label is their mean.
        exclude : array of int, optional
            Rows that cannot be labelled, and are never chosen.
        costs, budget, groups, strata, at_least : optional
            As in `refined_sample`, whose choice they imply. `n_labels` is its size.
        """
        if y is None:
            raise ValueError("VolumeRegressor requires y to be passed, but the target y is None")
        wanted = Wanted(self.lam, self.nonlinear, self.log_target)
        wanted.check(checks.count(self.n_labels or 0, "n_labels"))
        given = self._checked(recognize(X, self.backend, self.method), reset=True)
        rng = checks.generator(self.random_state)
        with own_threads():
            features = self._features(given, labelled)
        warn_caller(left_out(features.design.notes) if given.names else [])
        source = LabelSource(y, features.pool.n_rows, labelled, only_fits=self.n_labels == 0)
        known, excluded = checks.spoken_for(features.pool.n_rows, source.known, exclude, "labelled")
        constraints = constraints_from(
            features.pool.n_rows, costs, budget, groups, strata, at_least
        )
        constraints.check(spoken := np.append(known, excluded))
        size: int | None = self._size(features.pool, len(known), len(excluded))
        if size and constraints.groups is not None:
            counts = np.unique(np.delete(constraints.groups, spoken), return_counts=True)[1]
            size = min(self.n_labels or ceil(size / counts.mean()), len(counts))
        size = None if size and budget is not None and self.n_labels is None else size
        wanted.check(len(known) + (0 if constraints else size or 0))
        chosen = NO_ROWS
        if size != 0:
            with own_threads():
                choice = choose(
                    features,
                    size,
                    labelled=known,
                    excluded=excluded,
                    lam=self.lam,
                    refine=self.refine,
                    constraints=constraints,
                    method=self.method,
                    rng=rng,
                )
            warn_caller(choice.caveats)
            chosen = choice.rows
        wanted.check(len(rows := np.union1d(known, chosen)))
        labels = source.labels_of(rows)  # the caller's code, so with the caller's threads
        warn_caller(checks.failed_labels(labels, rows))
        if self.log_target:
            require_positive(labels, rows)
        targets = labels.reshape(len(rows), -1).T
        with own_threads():
            fitter = Labelled(features, rows, wanted)
            found = [fitter.fit(target, ~np.isnan(target)) for target in targets]
        self.rows_, self._frame_names = rows[~np.isnan(targets).all(axis=0)], given.names
        notes = dict.fromkeys(note for own in found for note in notes_on_fit(own, fitter))
        self._design, self.notes_ = features.design, (*features.design.notes, *notes)
        self._publish([own.fit for own in found], several=labels.ndim > 1)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With `return_std`, also the standard deviation of each row's label about its prediction.

        About 90% of labels lie within 1.645 of those, from two labels for each coefficient on.
        """
        check_is_fitted(self)
        if return_std and not self._fits:
            raise ValueError("this model was stored without its uncertainty; fit it again")
        given = self._checked(recognize(X), reset=False)
        fits = self._fits or list(map(Fit.of_coef, np.atleast_2d(self._coef.T)))
        with own_threads():
            pool, values, notes = self._predicted(given, fits)
            if (odd := np.argwhere(~np.isfinite(values))).size:
                raise ValueError(f"X has infinity in row {odd[0, 0]}; give finite numbers, or NaN")
            results = [values, for_each_row(pool, fits, Fit.std)] if return_std else [values]
        for fit, own in zip(fits, values.T, strict=True):
            notes += on_negatives(fit, count_negatives(fit, own), "log_target=True")
        warn_caller(notes)
        results = [given.deliver(own if self._coef.ndim > 1 else own[:, 0]) for own in results]
        return tuple(results) if return_std else results[0]

    def _checked(self, given: Given, *, reset: bool) -> Given:
        """scikit-learn keeps the columns' names and their count, and refuses others."""
        if given.kind == "array" and str(getattr(given.data, "dtype", "")) != "bfloat16":
            array = check_array(given.data, ensure_all_finite=False, estimator=self, input_name="X")
            given = replace(given, data=array)  # its users expect its errors
        names, known = given.names, None if reset else self._frame_names
        if known and names != known:
            if given.kind == "dask frame":
                raise ValueError(f"X has the columns {list(names or ())}; pass X[{list(known)}]")
            if given.is_table and list(as_table(given).names) == known:  # as old pickles have them
                names = known
        empty = pd.DataFrame(columns=names or range(given.pool.n_columns))
        validate_data(self, empty, reset=reset, skip_check_array=True)
        return given

    def _features(self, given: Given, labelled: Any) -> Features:
        if not given.is_table:
            return Features.of_matrix(given.pool, unique_names(given.names or ()))
        table = as_table(given)
        known = NO_ROWS if labelled is None else checks.row_list(labelled, table.n_rows, "labelled")
        design = build_design(table, Choices(labelled=np.unique(known)))
        return Features.of_design(design, self.backend, self.method)

    def _predicted(self, given: Given, fits: list[Fit]) -> tuple[Pool, Floats, list[str]]:
        """X as features, their predictions, and what the encoding had no place for."""
        names = unique_names(self._frame_names or [""] * self.n_features_in_)
        scaling = None if given.is_table and self._frame_names else scaling_of(self._design, names)
        if scaling:
            values, found = matrix_predictions(given.pool, scaling, fits)
            notes = notes_on_matrix(self._design._encoders, scaling.columns, found, len(values))
            return DerivedPool(given.pool, scaling=scaling), values, notes
        table = as_table(given)
        design = apply_design(self._design, table if given.names else replace(table, names=names))
        pool = recognize(design.X).pool
        return pool, predictions(pool, fits), list(design.notes)

    def _size(self, pool: Pool, n_known: int, n_excluded: int) -> int:
        usual = _LABELS_PER_COLUMN * pool.n_columns
        usual = min(usual, MOST_LABELS - n_known) if self.nonlinear else usual
        budget = max(usual, 0) if self.n_labels is None else self.n_labels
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

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) is not VolumeRegressor:
            return super().__reduce_ex__(protocol)
        return stored.blank, ("VolumeRegressor",), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"format_version": stored.VERSION}
        return state | (
            {"_fits": list(map(records.to_record, self._fits))} if "_fits" in state else {}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if stored.version_of(state) == 1:
            unknown = {"rmse_": np.nan, "r2_": np.nan, "_fits": []} if "coef_" in state else {}
            state = state | unknown | {"refine": False}
        state = {"nonlinear": False, "log_target": False} | state  # since version 3
        self.__dict__.update({name: own for name, own in state.items() if name != "format_version"})
        if "_fits" in state:
            self._fits = list(map(records.from_record, state["_fits"]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags
