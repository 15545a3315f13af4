"""`VolumeRegressor`: a scikit-learn estimator that chooses which rows to label, and fits on them.

It is also what a `Study` fits and what `load_model` returns. Its private attributes are keys of
stored pickles, and so cannot be renamed.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gpuvol import old_formats, stored
from gpuvol.api.attributes import coefficients, per_target
from gpuvol.api.labels import LabelSource, labels_by_name
from gpuvol.api.new_labels import choose_new_rows
from gpuvol.api.new_rows import NewRows, is_table_file, warnings_on
from gpuvol.api.summary import Summary
from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_pool_order, require_positions
from gpuvol.inputs.problems import warn_caller
from gpuvol.inputs.recognize import Input, deliver_predictions, recognize
from gpuvol.models import model_file, records
from gpuvol.models.fitted import FittedModel
from gpuvol.models.model import Model, ModelOptions, Responses
from gpuvol.models.targets import Context
from gpuvol.rounds.fit import PoolFit, fit_pool
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.pool import encode_pool
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.flags import errors_for_python, for_python
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.rollback import unchanged_on_error
from gpuvol.runtime.threads import managed_threads
from gpuvol.selection.constraints import constraints_from
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.frames import as_table
from gpuvol.tables.reading.matrices import MatrixTable
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.writing.files import check_output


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
    preprocess : bool
        If some columns are a spectrum, let the labels choose a derivative of it, and with
        `nonlinear` its standard normal variate too. A fit with a given `lam` never does.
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
        The estimated error on the pool, from held-out labels. `summary` has a range for it.
    pool_mean_, pool_mean_std_ : float, or an array with one for each target
        The estimated mean label of the whole pool, and the standard deviation of that estimate.
    lam_ : float
        The penalty that was given, or the one that the labels favour.
    notes_ : tuple of str
        What was encoded, filled or left out, and how a spectrum or many numbers were fitted.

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
        preprocess: bool = True,
        method: str = "auto",
        backend: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_labels = n_labels
        self.lam = lam
        self.refine = refine
        self.nonlinear = nonlinear
        self.log_target = log_target
        self.preprocess = preprocess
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
        options = ModelOptions(lam=self.lam, nonlinear=self.nonlinear, preprocess=self.preprocess)
        options.check(0 if self.n_labels is None else checks.count(self.n_labels, "n_labels"))
        index = index_of(X)
        require_positions(index, labelled=labelled, exclude=exclude)
        require_pool_order(index, costs=costs, groups=groups, strata=strata)
        journal = Journal()
        with unchanged_on_error(self), errors_for_python():
            pool = self._validated(recognize(X, self.backend, self.method), reset=True)
            table = as_table(pool) if pool.is_table else MatrixTable.of(pool)
            source = LabelSource(y, table.n_rows, labelled, index, no_new_labels=self.n_labels == 0)
            known, excluded = checks.labelled_and_excluded(
                table.n_rows, source.labelled_rows, exclude, "labelled"
            )
            encoding = EncodingOptions(labelled=known)
            encoded = encode_pool(table, encoding, journal, self.backend, method=self.method)
            constraints = constraints_from(table.n_rows, costs, budget, groups, strata, at_least)
            choice = choose_new_rows(self, encoded.features, known, excluded, constraints)
            warn_caller([*journal.warnings(), *choice.warnings])

            rows = np.union1d(known, choice.rows)
            options.check(len(rows))
            # This may run the caller's code, with its own threads.
            with source.labels_of(rows) as labels, errors_for_python():
                context = Context(groups=constraints.groups, costs=constraints.costs)
                by_name = labels_by_name(y, rows, labels)
                fit = fit_pool(encoded, by_name, options, self.log_target, context, journal)
                warn_caller([for_python(text) for text in fit.cautions(with_mistyped=False)])

        self._frame_names = pool.names  # None if X had no column names
        self._by_name = False  # As in scikit-learn, new rows must have the same columns in order.
        self._publish(fit.model, journal.notes, multi_output=labels.ndim > 1)
        # The checks take several fits, so `summary` runs them when asked.
        self._unchecked: PoolFit | None = replace(fit, model=self._fitted)
        self.rows_ = fit.all_rows
        return self

    def _adopt(
        self,
        fitted: FittedModel,
        notes: Sequence[str],
        pool_file: tuple[Path, ReadOptions] | None = None,
    ) -> None:
        """Become a model that was fitted elsewhere. Such a one finds its columns by name.

        `pool_file` says how a study read its pool, so that the same file is read alike.
        """
        self._pool_file = pool_file
        self._frame_names = None
        self._by_name = True
        self.n_features_in_: int = len(fitted.input_columns)
        self._publish(fitted, notes, multi_output=len(fitted.targets) > 1)

    def _publish(self, fitted: FittedModel, notes: Sequence[str], *, multi_output: bool) -> None:
        """Keep the model, and set the public attributes, with coefficients in original units."""
        design = replace(fitted.design, X=None, _rows=None)  # The pool's data is not kept.
        claims = [target.claims for target in fitted.targets]
        self._fitted = replace(fitted, design=design)
        self._multi_output = multi_output
        self.notes_ = tuple(str(for_python(note)) for note in notes)
        self.rmse_ = per_target([each.rmse for each in claims], multi_output)
        self.r2_ = per_target([each.r2 for each in claims], multi_output)
        self.pool_mean_ = per_target([each.mean.value for each in claims], multi_output)
        self.pool_mean_std_ = per_target([each.mean.std for each in claims], multi_output)
        self.lam_ = self.lam
        if self.lam is None:
            # Each target has its own λ, and the attribute is one number.
            self.lam_ = float(np.median([model.lam for model in fitted.models]))
        self.intercept_, self.coef_, self.feature_names_ = coefficients(
            fitted, multi_output=multi_output, has_names=self._frame_names is not None
        )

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
        require_pool_order(index_of(X), y=y, sample_weight=sample_weight)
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
                predicted = new_rows.in_file(X, vars(self).get("_pool_file"))
            elif self._by_name:
                rows = recognize(X)
                device = rows.device
                predicted = new_rows.by_name(rows)
            else:
                rows = self._validated(recognize(X), reset=False)
                device = rows.device
                predicted = new_rows.by_position(rows, fitted.pool_columns)

        warn_caller(warnings_on(fitted, predicted))
        return list(zip(fitted.models, predicted.responses, strict=True)), device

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

        After this estimator's own `fit`, the first call tries other options too. A pickle has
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
            self._fitted = unchecked.checked_model()
            self._unchecked = None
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
        state.pop("_pool_file", None)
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
