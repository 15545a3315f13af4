"""The three forms that the estimator's `y` may take, behind one interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_order_of, require_pool_order
from gpuvol.inputs.problems import warn_caller
from gpuvol.rounds.ledger import Labels
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.tables.table import unique_names


class LabelSource:
    """`y` as a function, as a label for each row, or as one for each entry of `labelled`.

    The last form is allowed only if `no_new_labels` are wanted. A row may then be listed several
    times, and its label is the mean of those measurements.
    """

    def __init__(
        self, y: Any, n_rows: int, labelled: Any, index: Any, *, no_new_labels: bool
    ) -> None:
        """`index` is the pool's, if that is a pandas frame. It serves to check y's order."""
        self._index = index
        self._y = y if callable(y) else checks.on_host(y)
        self.labelled_rows = NO_ROWS
        if labelled is not None:
            self.labelled_rows = checks.row_list(labelled, n_rows, "labelled")
        # In the last form, this has each measurement's index in `labelled_rows`.
        self._row_of_measurement: Positions | None = None
        if callable(y):
            return

        follows_pool = self._y.shape[:1] == (n_rows,)
        require_pool_order(index, y=y)
        follows_labelled = no_new_labels and self._y.shape[:1] == self.labelled_rows.shape
        if follows_labelled:
            if not follows_pool:
                require_order_of(self.labelled_rows, index, y, "y", index_of(labelled))
            distinct, self._row_of_measurement = np.unique(self.labelled_rows, return_inverse=True)
            if follows_pool and len(distinct) == n_rows:
                _require_same_either_way(_as_floats(self._y), self.labelled_rows)
            self.labelled_rows = distinct
        elif not follows_pool:
            raise ValueError(
                f"y has shape {self._y.shape}, but X has {n_rows} rows; give a label for each, "
                "or with n_labels=0 one for each entry of labelled"
            )

    @contextmanager
    def labels_of(self, rows: Positions) -> Iterator[Floats]:
        """Get the labels of these rows, (n,) or (n, n_targets), with NaN where there is none.

        If they came from a function, any error within the context carries them.
        """
        if not callable(self._y):
            yield self._look_up(rows)
            return
        labels = self._y(rows.copy())
        try:
            require_order_of(rows, self._index, labels, "y")
            labels = _as_floats(checks.on_host(labels))
            if len(labels) != len(rows):
                raise ValueError(
                    f"y returned {len(labels)} labels for {len(rows)} rows; return one for each"
                )
            warn_caller(checks.failed_labels(labels, rows))
            yield labels
        except BaseException as error:
            _attach_labels(error, rows, labels)
            raise

    def _look_up(self, rows: Positions) -> Floats:
        """Read the labels from an array, and warn of those that are NaN."""
        advice = ""
        if self._row_of_measurement is not None:
            labels = _mean_by_row(_as_floats(self._y), self._row_of_measurement, len(rows))
        else:
            labels = _as_floats(self._y[rows])
            if self._has_labels_elsewhere(labels):
                advice = ". y has labels on other rows: to use those, list them in labelled="
        warn_caller(checks.failed_labels(labels, rows, advice))
        return labels

    def _has_labels_elsewhere(self, chosen_labels: Floats) -> bool:
        """Return whether most of the chosen labels are NaN, and `y` has more than those."""
        is_known = ~np.isnan(chosen_labels)
        if is_known.mean() >= 0.5:
            return False
        return bool(np.count_nonzero(self._y == self._y) > is_known.sum())  # NaN is not itself.


def _attach_labels(error: BaseException, rows: Positions, labels: Any) -> None:
    """Put what was paid for on an error, and say so in its message."""
    vars(error).update(rows=rows, labels=labels)
    remark = "The labels are not lost: this error has them as .labels, and their rows as .rows"
    has_plain_message = len(error.args) == 1 and error.args[0] == str(error)
    if has_plain_message:
        error.args = (f"{error}. {remark}",)
    else:
        error.add_note(remark)


def labels_by_name(y: Any, rows: Positions, labels: Floats) -> dict[str, Labels]:
    """Return the (n,) or (n, n_targets) labels of these rows, under the names that `y` has."""
    columns = labels.reshape(len(rows), -1).T
    names = _target_names(y, labels)
    return {name: Labels(rows, column) for name, column in zip(names, columns, strict=True)}


def _target_names(y: Any, labels: Floats) -> list[str]:
    """Return the names of a frame's or a Series' targets, or else label, or label1, label2..."""
    n_targets = 1 if labels.ndim == 1 else labels.shape[1]
    names = list(getattr(y, "columns", [getattr(y, "name", None)]))
    if len(names) == n_targets and all(isinstance(name, str) and name for name in names):
        return list(unique_names(names))
    return ["label"] if labels.ndim == 1 else [f"label{k + 1}" for k in range(n_targets)]


def _mean_by_row(measurements: Floats, row_of_measurement: Positions, n_rows: int) -> Floats:
    """Average each row's measurements that are not NaN. A row with none gets NaN."""
    is_known = ~np.isnan(measurements)
    sums = np.zeros((n_rows, *measurements.shape[1:]))
    counts = np.zeros_like(sums)
    np.add.at(sums, row_of_measurement, np.where(is_known, measurements, 0))
    np.add.at(counts, row_of_measurement, is_known)
    return sums / np.where(counts, counts, np.nan)


def _require_same_either_way(y: Floats, labelled: Positions) -> None:
    """Refuse a `y` that could follow the order of X or of `labelled`, if the two differ."""
    if not np.array_equal(y, y[labelled], equal_nan=True):
        raise ValueError(
            "labelled lists every row, so y may follow its order or that of X; "
            "put y in the order of X, and pass labelled sorted"
        )


def _as_floats(values: Any) -> Floats:
    return check_array(
        values, dtype=np.float64, ensure_2d=False, ensure_all_finite=False, input_name="y"
    )
