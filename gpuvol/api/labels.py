"""The ways in which the estimator may be given its labels."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from gpuvol.inputs import checks
from gpuvol.inputs.kinds import is_on_gpu, unwrapped
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions


class LabelSource:
    """`y` as a function, as a label for each row, or as one for each entry of `labelled`."""

    def __init__(self, y: Any, n_rows: int, labelled: Any, *, only_fits: bool) -> None:
        self._y = y if callable(y) else _on_host(y)
        self.known = NO_ROWS if labelled is None else checks.row_list(labelled, n_rows, "labelled")
        self._measured: Positions | None = None
        if callable(y) or self._y.shape[:1] == (n_rows,):
            return
        if not only_fits or self._y.shape[:1] != self.known.shape:
            raise ValueError(
                f"y has shape {self._y.shape}, but X has {n_rows} rows; give a label for each, "
                "or with n_labels=0 one for each entry of labelled"
            )
        self.known, self._measured = np.unique(self.known, return_inverse=True)

    def labels_of(self, rows: Positions) -> Floats:
        if self._measured is not None:
            values = _numbers(self._y)
            sums = np.zeros((len(rows), *values.shape[1:]))
            np.add.at(sums, self._measured, values)
            return (sums.T / np.bincount(self._measured)).T
        labels = _numbers(_on_host(self._y(rows.copy())) if callable(self._y) else self._y[rows])
        if len(labels) != len(rows):
            raise ValueError(
                f"y returned {len(labels)} labels for {len(rows)} rows; return one for each"
            )
        return labels


def _on_host(values: Any) -> Any:
    values = unwrapped(values)
    return checks.real_array(values, "y") if is_on_gpu(values) else np.asarray(values)


def _numbers(values: Any) -> Floats:
    return check_array(values, dtype=np.float64, ensure_2d=False, input_name="y")
