"""`VolumeRegressor`: a scikit-learn estimator that chooses which rows to label, and fits on them.

It is also what a `Study` fits and what `load_model` returns. Its private attributes are keys of
stored pickles, and so cannot be renamed.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gpuvol import old_formats, stored
from gpuvol.api.labels import LabelSource, target_names_of
from gpuvol.api.new_rows import NewRows, is_table_file
from gpuvol.api.summary import Summary
from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, warnings_on_order
from gpuvol.inputs.problems import warn_caller
from gpuvol.inputs.recognize import Input, deliver_predictions, recognize
from gpuvol.models import model_file, records
from gpuvol.models.assessment import assess
from gpuvol.models.features import Features
from gpuvol.models.fitted import FittedModel
from gpuvol.models.gaussian_process import MAX_NONLINEAR_LABELS
from gpuvol.models.model import Model, ModelOptions, Responses
from gpuvol.models.predictions import count_negatives, warnings_on_negatives
from gpuvol.models.targets import Context, fit_target, logged_targets, require_positive
from gpuvol.protocol import Pool
from gpuvol.rounds.report import findings_of
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.flags import errors_for_python, for_python
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.rollback import unchanged_on_error
from gpuvol.runtime.threads import managed_threads
from gpuvol.selection.choose import Choice, choose
from gpuvol.selection.constraints import Constraints, constraints_from
from gpuvol.tables.design import build_design
from gpuvol.tables.encoding.decisions import left_out
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.frames import as_table
from gpuvol.tables.table import default_names, is_default_name, unique_names
from gpuvol.tables.writing.files import check_output

_LABELS_PER_COLUMN = 10  # By then a linear fit's error is within about 5% of its limit.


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
        standardized features, for sampling and fitting alike, so 0 is unbiased least squares.
    refine : bool
        Choose the rows as `refined_sample` does, which is a heuristic.
    nonlinear : bool
        Fit a smooth curve as well as a plane. It takes at most 2,000 labels, and no `lam`.
    log_target : bool, str or list of str
        Fit the logarithm of labels that are above 0. Predictions and errors are in their own units.
        With several targets it may name some: the columns of `y`, or "label1", "label2" and so on.
    method, backend : str
        As in `volume_sample`.
    random_state : optional
        Whatever `numpy.random.default_rng` takes, or a `RandomState`.

    Attributes
    ----------
    rows_ : array of int
        The positions whose labels were used.
    coef_, intercept_ : array and float
        In the original units, with a coefficient for each of `feature_names_`. With `log_target`
        they are those of the logarithm. With `nonlinear` they are the linear fit's, for reading.
    feature_names_ : list of str
        The features after encoding. For a plain array, all its columns.
    rmse_, r2_ : float, or an array with one for each target
        The estimated error on the pool, from the labels alone.
    pool_mean_, pool_mean_std_ : float, or an array with one for each target
        The estimated mean label of the whole pool, and the standard deviation of that estimate.
    lam_ : float
        The penalty that was given, or the one that the labels favour.
    notes_ : tuple of str
        What was encoded, filled or left out, and whether many numbers were fitted as a vector.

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
        log_target: bool | str | Sequence[str] = False,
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

    @gives_gpu_memory_back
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
            The pool of rows to choose from.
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
            As in `refined_sample`, whose choice they imply. `n_labels` is its size. With `groups`,
            the errors and intervals are those on groups that have no labels.

        Returns
        -------
        self

        Notes
        -----
        A fit that fails leaves the estimator as it was. If it fails after the function `y` has
        returned, the error has what was paid for as its attributes `rows` and `labels`.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 2))
        >>> y = X @ [2, -1]
        >>> model = gpuvol.VolumeRegressor(5).fit(X, y, labelled=[0, 1, 2])
        >>> len(model.rows_)
        8
        """
        if y is None:
            raise ValueError("VolumeRegressor requires y to be passed, but the target y is None")
        n_labels = 0 if self.n_labels is None else checks.count(self.n_labels, "n_labels")
        self._model_options.check(n_labels)
        index = index_of(X)
        warn_caller(warnings_on_order(index, y=y, costs=costs, groups=groups, strata=strata))
        with unchanged_on_error(self):
            pool = self._validated(recognize(X, self.backend, self.method), reset=True)
            rng = checks.generator(self.random_state, "random_state")
            features = self._encode(pool, labelled)

            n_rows = features.pool.n_rows
            source = LabelSource(y, n_rows, labelled, index, no_new_labels=self.n_labels == 0)
            known, excluded = checks.labelled_and_excluded(
                n_rows, source.labelled_rows, exclude, "labelled"
            )
            constraints = constraints_from(n_rows, costs, budget, groups, strata, at_least)
            choice = self._choose(features, known, excluded, constraints, rng)
            warn_caller(choice.warnings)

            rows = np.union1d(known, choice.rows)
            self._model_options.check(len(rows))
            # This may run the caller's code, with its own threads.
            with source.labels_of(rows) as labels:
                names = target_names_of(y, labels)
                context = Context(groups=constraints.groups, costs=constraints.costs)
                self._fit_labels(pool, features, rows, labels, names, context)
        return self

    @property
    def _model_options(self) -> ModelOptions:
        return ModelOptions(lam=self.lam, nonlinear=self.nonlinear)

    def _encode(self, X: Input, labelled: Any) -> Features:
        """Return a matrix standardized, or a table encoded column by column."""
        with managed_threads(), errors_for_python():
            if X.is_table:
                table = as_table(X)
                known = NO_ROWS
                if labelled is not None:
                    known = np.unique(checks.row_list(labelled, table.n_rows, "labelled"))
                design = build_design(table, EncodingOptions(labelled=known))
                features = Features.from_design(design, self.backend, self.method)
            else:
                features = Features.from_matrix(X.pool, unique_names(X.names or ()))
        if X.names:
            warn_caller([for_python(note) for note in left_out(features.design.notes)])
        return features

    def _choose(
        self,
        features: Features,
        known: Positions,
        excluded: Positions,
        constraints: Constraints,
        rng: np.random.Generator,
    ) -> Choice:
        """Choose the new rows to label, of which there may be none."""
        unavailable = np.append(known, excluded)
        constraints.check(unavailable)
        n_new = self._count_new_labels(features.pool, len(known), len(excluded))
        # Under constraints, the number of new rows is known only once they are chosen.
        self._model_options.check(len(known) if constraints else len(known) + n_new)
        if not n_new:
            return Choice(rows=NO_ROWS, lam=0.0, rank=None, warnings=[])
        with managed_threads():
            return choose(
                features,
                self._size_under(constraints, n_new, unavailable),
                labelled=known,
                excluded=excluded,
                lam=self.lam,
                refine=self.refine,
                constraints=constraints,
                method=self.method,
                rng=rng,
            )

    def _count_new_labels(self, pool: Pool, n_known: int, n_excluded: int) -> int:
        """Return `n_labels` or its default, but no more than the rows that are left."""
        n_asked = self.n_labels
        if n_asked is None:
            n_asked = _LABELS_PER_COLUMN * pool.n_columns
            if self.nonlinear:
                n_asked = min(n_asked, max(MAX_NONLINEAR_LABELS - n_known, 0))
        n_new = min(checks.count(n_asked, "n_labels"), pool.n_rows - n_known - n_excluded)
        if not (n_new or n_known):
            cure = "exclude fewer rows" if n_asked else "n_labels must be at least 1, not 0"
            raise ValueError(f"no row would have a label: {cure}, or pass labelled=")
        return n_new

    def _size_under(
        self, constraints: Constraints, n_new: int, unavailable: Positions
    ) -> int | None:
        """Return the size to choose, in groups if there are any. None leaves it to the budget."""
        if constraints.costs is not None and self.n_labels is None:
            return None
        if constraints.groups is None:
            return n_new
        _, group_sizes = np.unique(np.delete(constraints.groups, unavailable), return_counts=True)
        n_groups = self.n_labels or ceil(n_new / group_sizes.mean())
        return min(n_groups, len(group_sizes))

    def _fit_labels(
        self,
        X: Input,
        features: Features,
        rows: Positions,
        labels: Floats,
        names: list[str],
        context: Context,
    ) -> None:
        """Fit each target on the rows that have it, and set the fitted attributes."""
        columns = labels.reshape(len(rows), -1).T
        with errors_for_python():
            are_logged = logged_targets(self.log_target, names)
            for name, column, is_logged in zip(names, columns, are_logged, strict=True):
                if is_logged:
                    require_positive(column, rows, name, names)

        targets = []
        notes = list(features.design.notes)
        self._unchecked = []  # The checks take several fits, so `summary` runs them when asked.
        for name, column, is_logged in zip(names, columns, are_logged, strict=True):
            has_label = ~np.isnan(column)
            options = replace(self._model_options, log=is_logged)
            with managed_threads():
                fit = fit_target(
                    name, features, rows[has_label], column[has_label], options, context
                )
            prefix = f"{name}: " if len(names) > 1 else ""
            warn_caller([prefix + caution for caution in fit.cautions])
            targets.append(fit.target)
            notes += fit.notes
            self._unchecked.append((fit, rows[has_label]))

        pool_columns = unique_names(X.names or default_names(self.n_features_in_))
        fitted = FittedModel(targets, features.design, (), pool_columns, features.spreads)
        self._frame_names = X.names  # None if X had no column names
        self._by_name = False  # As in scikit-learn, new rows must have the same columns in order.
        self._publish(fitted, notes, multi_output=labels.ndim > 1)
        self.rows_ = rows[~np.isnan(columns).all(axis=0)]

    def _adopt(self, fitted: FittedModel, notes: Sequence[str]) -> None:
        """Become a model that was fitted elsewhere. Such a one finds its columns by name."""
        self._frame_names = None
        self._by_name = True
        self.n_features_in_: int = len(fitted.input_columns)
        self._publish(fitted, notes, multi_output=len(fitted.targets) > 1)

    def _publish(self, fitted: FittedModel, notes: Sequence[str], *, multi_output: bool) -> None:
        """Keep the model, and set the public attributes, with coefficients in original units."""

        def by_target(values: list[Any]) -> Any:
            return np.array(values).T if multi_output else values[0]

        design = replace(fitted.design, X=None, _rows=None)  # The pool's data is not kept.
        models = fitted.models
        self._fitted = replace(fitted, design=design)
        self._multi_output = multi_output
        self.notes_ = tuple(str(for_python(note)) for note in dict.fromkeys(notes))
        self.rmse_ = by_target([model.rmse for model in models])
        self.r2_ = by_target([model.r2 for model in models])
        self.pool_mean_ = by_target([target.pool_mean for target in fitted.targets])
        self.pool_mean_std_ = by_target([target.pool_mean_std for target in fitted.targets])
        self.lam_ = self.lam
        if self.lam is None:
            # Each target has its own λ, and the attribute is one number.
            self.lam_ = float(np.median([model.lam for model in models]))

        coef = design.original_units(by_target([model.coef for model in models]))
        self.intercept_, *slopes = coef
        slope_of = dict(zip(design.names[1:], slopes, strict=True))
        self.feature_names_ = design.names[1:]
        is_matrix = self._frame_names is None and all(map(is_default_name, fitted.input_columns))
        if is_matrix and set(slope_of) <= set(fitted.input_columns):
            # A matrix's constant columns are listed too, with slope 0.
            self.feature_names_ = list(fitted.input_columns)
        zero = np.zeros_like(self.intercept_)
        self.coef_: Floats = np.array([slope_of.get(name, zero) for name in self.feature_names_]).T

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the label of each row.

        Parameters
        ----------
        X : data frame or matrix
            New rows, or the pool itself, with the pool's columns. A model from a `Study` or a
            file takes a table with other columns too, or a file's path.
        return_std : bool
            Also return the standard deviation of each row's label about its prediction. About 90%
            of labels lie within 1.645 deviations, given at least two labels for each coefficient.

        Returns
        -------
        predictions : array of shape (n,) or (n, n_targets)
            A CuPy array if X is one.
        std : array of the same shape
            Only with `return_std`.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 2))
        >>> model = gpuvol.VolumeRegressor(5).fit(X, X @ [2, -1])
        >>> model.predict([[1, 1], [3, 0]]).round(6)
        array([1., 6.])
        """
        by_target, device = self._responses(X, with_variance=return_std)
        predictions = [model.prediction_from(responses.mean) for model, responses in by_target]
        if not return_std:
            return self._deliver(predictions, device)
        stds = [model.std_from(responses) for model, responses in by_target]
        return self._deliver(predictions, device), self._deliver(stds, device)

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Any, Any]:
        """Return an interval for each row's label.

        Parameters
        ----------
        X : data frame or matrix
            As in `predict`.
        coverage : float
            The share of the labels that the intervals are meant to hold, between 0 and 1.

        Returns
        -------
        low, high : arrays shaped like the predictions

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(1000, 2))
        >>> y = X @ [2, -1] + rng.normal(size=1000)
        >>> low, high = gpuvol.VolumeRegressor(200, random_state=0).fit(X, y).predict_interval(X)
        >>> float(np.mean((low <= y) & (y <= high)).round(1))
        0.9
        """
        if not 0 < checks.one_number(coverage, "coverage") < 1:
            raise ValueError(
                f"coverage must be a share between 0 and 1, such as 0.9, not {coverage}"
            )
        by_target, device = self._responses(X, with_variance=True)
        intervals = [model.interval_from(responses, coverage) for model, responses in by_target]
        low = [ends[:, 0] for ends in intervals]
        high = [ends[:, 1] for ends in intervals]
        return self._deliver(low, device), self._deliver(high, device)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions for rows whose labels are known.

        Parameters
        ----------
        X : data frame or matrix
            As in `predict`.
        y : array of shape (n,) or (n, n_targets)
            The labels. Like `sample_weight`, they may be on a GPU.
        sample_weight : array of shape (n,), optional

        Returns
        -------
        float
            With several targets, the mean over them.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 2))
        >>> round(gpuvol.VolumeRegressor(5).fit(X, X @ [2, -1]).score(X, X @ [2, -1]), 6)
        1.0
        """
        weights = None if sample_weight is None else checks.on_host(sample_weight)
        predictions = checks.on_host(self.predict(X))
        return float(r2_score(checks.on_host(y), predictions, sample_weight=weights))

    @gives_gpu_memory_back
    def _responses(
        self, X: Any, *, with_variance: bool
    ) -> tuple[list[tuple[Model, Responses]], int | None]:
        """Return each target's model and responses, and X's GPU if it has one.

        This warns where X is unlike the pool.
        """
        check_is_fitted(self)
        fitted = self._fitted
        if with_variance:
            self._require_uncertainty()
        new_rows = NewRows(fitted, with_variance)
        device = None
        with managed_threads(), errors_for_python():
            if self._by_name and is_table_file(X):
                predicted = new_rows.in_file(X)
            elif self._by_name:
                rows = recognize(X)
                device = rows.device
                predicted = new_rows.by_name(rows)
            else:
                rows = self._validated(recognize(X), reset=False)
                device = rows.device
                predicted = new_rows.by_position(rows, fitted.pool_columns)

        by_target = list(zip(fitted.models, predicted.responses, strict=True))
        warnings: list[str] = [for_python(note) for note in predicted.notes]
        for model, responses in by_target:
            predictions = model.prediction_from(responses.mean)
            _require_finite(predictions)
            warnings += warnings_on_negatives(model, count_negatives(model, predictions))
        warn_caller(warnings)
        return by_target, device

    def _require_uncertainty(self) -> None:
        if not all(model.has_uncertainty for model in self._fitted.models):
            raise ValueError("this model was stored without its uncertainty; fit it again")

    def _deliver(self, by_target: list[Floats], device: int | None) -> Any:
        """Return each target's results as one array, shaped like `y` and on the device of X."""
        results = np.column_stack(by_target)
        return deliver_predictions(results if self._multi_output else results[:, 0], device)

    @gives_gpu_memory_back
    def summary(self) -> Summary:
        """Return the report of `gpuvol fit`: main features, error, forecast and warnings.

        After this estimator's own `fit`, the first call cross-validates the model. A pickle has
        the forecast and the warnings only if it was made after that.

        Returns
        -------
        Summary
            Print it, or let a notebook show it as a table. Its ``to_dict()`` has the figures.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 2))
        >>> model = gpuvol.VolumeRegressor(20).fit(X, X @ [2, -1])
        >>> print(model.summary())  # doctest: +ELLIPSIS
        label:
        feature  coefficient  typical effect
        c1                 2            2.0...
        """
        check_is_fitted(self)
        unchecked = vars(self).get("_unchecked")
        if unchecked:
            targets = []
            for fit, rows in unchecked:
                with managed_threads():
                    assessment = assess(fit.training, fit.result)
                findings = findings_of(fit, assessment, rows, is_only_target=len(unchecked) == 1)
                targets.append(fit.target._replace(findings=findings))
            self._fitted = replace(self._fitted, targets=targets)
            self._unchecked = []
        return Summary(self._fitted)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the model as JSON, for `load_model` and `gpuvol predict`.

        Parameters
        ----------
        path : str or path
            An earlier model there is replaced. The file will open in every later release.
        force : bool
            Replace a file that is not a model too.

        Examples
        --------
        >>> import gpuvol, numpy as np, tempfile
        >>> X = np.random.default_rng(0).normal(size=(1000, 2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gpuvol.VolumeRegressor(5).fit(X, X @ [2, -1]).save(f"{folder}/model.json")
        """
        check_is_fitted(self)
        self._require_uncertainty()
        with errors_for_python():
            check_output(Path(path), [], force=force, disposable=model_file.is_model_file)
        self.summary()  # The file holds the findings too.
        model_file.write_model(self._fitted, Path(path))

    def _validated(self, X: Input, *, reset: bool) -> Input:
        """Have scikit-learn record the columns' names and count, or without `reset` check them."""
        if X.kind == "array" and str(getattr(X.data, "dtype", "")) != "bfloat16":
            # The users of scikit-learn expect its own errors.
            array = check_array(X.data, ensure_all_finite=False, estimator=self, input_name="X")
            X = replace(X, data=array)
        names = X.names
        pool_names = None if reset else self._frame_names
        if pool_names and names != pool_names:
            if X.kind == "dask frame":
                raise ValueError(
                    f"X has the columns {list(names or ())}; pass X[{list(pool_names)}]"
                )
            # Old pickles have the names as a table spells them, which may differ from the frame.
            if X.is_table and list(as_table(X).names) == pool_names:
                names = pool_names
        # An empty frame shows scikit-learn the columns, wherever X itself lives.
        no_rows = pd.DataFrame(columns=names or range(X.pool.n_columns))
        validate_data(self, no_rows, reset=reset, skip_check_array=True)
        return X

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as `gpuvol.stored` describes. A subclass is pickled in the usual way."""
        if type(self) is not VolumeRegressor:
            return super().__reduce_ex__(protocol)
        return stored.blank, ("VolumeRegressor",), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"format_version": stored.VERSION}
        state.pop("_unchecked", None)  # It holds a sample of the pool.
        if "_fitted" in state:
            state["_fitted"] = records.fitted_to_record(self._fitted)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(old_formats.upgrade_estimator_state(state))
        attributes.pop("format_version", None)
        if "_fitted" in attributes:
            attributes["_fitted"] = records.fitted_from_record(attributes["_fitted"])
        self.__dict__.update(attributes)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags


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


def _require_finite(predictions: Floats) -> None:
    faulty_rows = np.flatnonzero(~np.isfinite(predictions))
    if faulty_rows.size:
        raise ValueError(f"X has infinity in row {faulty_rows[0]}; give finite numbers, or NaN")
