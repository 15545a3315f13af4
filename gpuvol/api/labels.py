"""The ways in which the estimator may be given its labels."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from gpuvol.inputs import checks
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions


class LabelSource:
    """`y` as a function, as a label for each row, or as one for each entry of `labelled`."""

    def __init__(self, y: Any, n_rows: int, labelled: Any, *, only_fits: bool) -> None:
        self._y = y if callable(y) else checks.on_host(y)
        self.known = NO_ROWS if labelled is None else checks.row_list(labelled, n_rows, "labelled")
        self._measured: Positions | None = None
        if callable(y):
            return
        by_pool = self._y.shape[:1] == (n_rows,)
        if only_fits and self._y.shape[:1] == self.known.shape:
            if by_pool and len(np.unique(self.known)) == n_rows:
                _require_one_reading(_numbers(self._y), self.known)
            self.known, self._measured = np.unique(self.known, return_inverse=True)
        elif not by_pool:
            raise ValueError(
                f"y has shape {self._y.shape}, but X has {n_rows} rows; give a label for each, "
                "or with n_labels=0 one for each entry of labelled"
            )

    def labels_of(self, rows: Positions) -> Floats:
        """NaN where there is none."""
        if self._measured is not None:
            values = _numbers(self._y)
            sums, counts = np.zeros((2, len(rows), *values.shape[1:]))
            np.add.at(sums, self._measured, np.where(np.isnan(values), 0, values))
            np.add.at(counts, self._measured, ~np.isnan(values))
            return sums / np.where(counts, counts, np.nan)
        y = self._y
        labels = _numbers(checks.on_host(y(rows.copy())) if callable(y) else y[rows])
        if len(labels) != len(rows):
            raise ValueError(
                f"y returned {len(labels)} labels for {len(rows)} rows; return one for each"
            )
        return labels


def _require_one_reading(y: Floats, labelled: Positions) -> None:
    if not np.array_equal(y, y[labelled], equal_nan=True):
        raise ValueError(
            "labelled lists every row, so y may follow its order or that of X; "
            "put y in the order of X, and pass labelled sorted"
        )


def _numbers(values: Any) -> Floats:
    return check_array(
        values, dtype=np.float64, ensure_2d=False, ensure_all_finite=False, input_name="y"
    )
