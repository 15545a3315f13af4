"""Turn a table into a design matrix, for the commands and the Python API alike.

`build_design` reads each column, decides on its encoder, and writes the matrix. The `Design` that
it returns keeps the encoders, so that `apply_design` can encode new rows in the same way.

Pickles of format version 1 name `Design` in this module, so it must stay importable from here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuvol import old_formats, stored
from gpuvol.inputs import checks
from gpuvol.inputs.recognize import recognize
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.flags import errors_for_python
from gpuvol.runtime.threads import managed_threads, parallel_for, parallel_map
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.encoding.decisions import (
    Decision,
    count_blanks,
    decide_column,
    describe,
    read_column,
)
from gpuvol.tables.encoding.encoders import Encoder, Vector, from_record, to_record
from gpuvol.tables.encoding.new_rows import read_like_the_pool
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.frames import as_table
from gpuvol.tables.table import Table


@dataclass(frozen=True)
class Design:
    """A table as a matrix of numbers, together with the encoding that made it.

    The first column is the intercept. The others follow the table's columns: numbers, quantities,
    dates, times and vectors are standardized, and categories are one-hot. `transform` encodes new
    rows in the same way, `penalties` gives a ridge that spares the intercept, and `original_units`
    restates coefficients. A design can be pickled, and will open in every later release.

    Parameters
    ----------
    X, notes
        As in the attributes. Get a design from `design_matrix`, which works these out along with
        the private encoding, and do not build one directly.

    Attributes
    ----------
    X : (n, d) array
        The design matrix.
    names : list of str
        The names of the d columns of X.
    rows : (n,) array of int
        The position in the table of each row of X.
    notes : tuple of str
        What was encoded, filled or left out.

    Examples
    --------
    >>> import gpuvol, pandas as pd
    >>> pool = pd.DataFrame({"area": [40, 60, 40, 60], "town": ["Ely", "Rye", "Ely", "Ely"]})
    >>> design = gpuvol.design_matrix(pool)
    >>> design.names
    ['(intercept)', 'area', 'town=Rye']
    >>> design.X
    array([[ 1., -1.,  0.],
           [ 1.,  1.,  1.],
           [ 1., -1.,  0.],
           [ 1.,  1.,  0.]])
    >>> design.notes
    ("town: 2 categories, each compared with 'Ely'",)
    """

    X: Any = field(repr=False)
    notes: tuple[str, ...]
    _encoders: tuple[Encoder, ...] = field(repr=False)
    _rows: Positions | None = field(default=None, repr=False)  # None if no row was dropped
    _n_blanks: dict[str, int] = field(default_factory=dict, repr=False)  # by column; never stored

    @property
    def names(self) -> list[str]:
        """The names of the columns of X, beginning with "(intercept)"."""
        features = [name for encoder in self._encoders for name in encoder.names]
        return ["(intercept)", *features]

    @property
    def rows(self) -> Positions:
        """The position in the table of each row of X: 0 to n − 1, unless rows were dropped."""
        return np.arange(self.X.shape[0]) if self._rows is None else self._rows

    def penalties(self, lam: float) -> Floats:
        """Return a ridge penalty for each column of X, with none on the intercept.

        Parameters
        ----------
        lam : float or (d − 1,) array
            The penalty on each feature, 0 or more.

        Returns
        -------
        (d,) array
            What to pass as `lam` when sampling from X and when fitting it.

        Examples
        --------
        >>> import gpuvol, pandas as pd
        >>> design = gpuvol.design_matrix(pd.DataFrame({"area": [40, 60, 55], "age": [3, 9, 1]}))
        >>> design.penalties(0.5)
        array([0. , 0.5, 0.5])
        >>> gpuvol.volume_sample(design.X, 2, lam=design.penalties(0.5), rng=0).shape
        (2,)
        """
        n_features = len(self.names) - 1
        return np.append(0.0, checks.penalties(lam, n_features))

    def transform(self, table: Any) -> Floats:
        """Encode another table with this design's means, scales and categories.

        Parameters
        ----------
        table : pandas, Polars or Dask frame, Arrow table, structured array or matrix
            Has m rows, and the columns that became features, in any order. A blank number gets
            the first table's mean, and a category that was not in that table counts as the
            baseline. No row is dropped.

        Returns
        -------
        (m, d) array
            Its columns are those of X.

        Examples
        --------
        >>> import gpuvol, pandas as pd
        >>> pool = pd.DataFrame({"area": [40, 60, 40, 60], "town": ["Ely", "Rye", "Ely", "Ely"]})
        >>> design = gpuvol.design_matrix(pool)
        >>> design.transform(pd.DataFrame({"town": ["Rye", "Ely"], "area": [70, None]}))
        array([[1., 2., 1.],
               [1., 0., 0.]])
        """
        with errors_for_python():
            return apply_design(self, as_table(recognize(table))).X

    def original_units(self, coef: Any) -> Floats:
        """Restate coefficients of X as coefficients of the table's own, unstandardized numbers.

        Parameters
        ----------
        coef : (d,) or (d, k) array
            Coefficients of the columns of X, for one target or for k.

        Returns
        -------
        array of the same shape
            The intercept, and then the change in the target for one unit of each feature. Dates
            count days from 1970.

        Examples
        --------
        >>> import gpuvol, pandas as pd
        >>> pool = pd.DataFrame({"area": [40, 60, 40, 60]})
        >>> design = gpuvol.design_matrix(pool)
        >>> coef = gpuvol.fit_subset(design.X, [0, 1], 5 + 3 * pool.area[[0, 1]])
        >>> design.original_units(coef).round(6)
        array([5., 3.])
        """
        means, scales = _means_and_scales(self)
        coef = checks.finite_array(coef, "coef")
        if coef.ndim not in (1, 2) or len(coef) != len(scales):
            raise ValueError(
                f"coef has shape {coef.shape}; give a coefficient for each of the {len(scales)} "
                "columns of X, or a column of those for each target"
            )
        restated = (coef.T / scales).T
        restated[0] -= means @ restated
        return restated

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as plain values, in the way that `gpuvol.stored` describes."""
        state = {
            "X": self.X,
            "notes": self.notes,
            "rows": self._rows,
            "columns": [to_record(encoder) for encoder in self._encoders],
            "format_version": stored.VERSION,
        }
        return stored.blank, ("Design",), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in the fields from a pickle of any version."""
        state = old_formats.upgrade_design_state(state)
        encoders = tuple(from_record(record) for record in state["columns"])
        design = Design(X=state["X"], notes=state["notes"], _encoders=encoders, _rows=state["rows"])
        vars(self).update(vars(design))  # a frozen dataclass refuses plain assignment


def build_design(table: Table, options: EncodingOptions) -> Design:
    """Choose an encoding for a table in memory, and return the table in that encoding."""
    options = options.for_table(table)
    names = options.candidate_columns(table)
    columns = Columns(table)

    def read_and_decide(name: str) -> tuple[Any, Decision]:
        parsed, facts = read_column(columns, name, options.form_for(columns, name), options)
        return parsed, decide_column(facts, options)

    decisions = {}
    encoders = []
    parsed_columns = []
    with managed_threads():
        results = parallel_map(read_and_decide, names, work=100 * table.n_rows * len(names))
        for name, (parsed, decision) in zip(names, results, strict=True):
            decisions[name] = decision
            if decision.encoder is not None:
                encoders.append(decision.encoder)
                parsed_columns.append(parsed)

    notes = describe(table.source, decisions, options.missing)
    n_blanks = count_blanks(decisions)
    has_blanks = any(encoder.column in n_blanks for encoder in encoders)
    if options.missing == "drop" and has_blanks:
        design = _build_without_blanks(table, options, encoders, parsed_columns)
        return replace(design, notes=notes, _n_blanks=n_blanks)
    with managed_threads():
        X = encode(encoders, parsed_columns, table.n_rows)
    return Design(X=X, notes=notes, _encoders=tuple(encoders), _n_blanks=n_blanks)


def _build_without_blanks(
    table: Table, options: EncodingOptions, encoders: Sequence[Encoder], parsed_columns: list[Any]
) -> Design:
    """Build the design anew from the rows with no blank, so that it has their means and levels."""
    encoded_columns = zip(encoders, parsed_columns, strict=True)
    has_blank = np.any([encoder.blanks_in(parsed) for encoder, parsed in encoded_columns], axis=0)
    rows = np.flatnonzero(~has_blank)
    if not rows.size:
        raise ValueError(f"every row of {table.source} has a blank; fill them instead of dropping")
    same_columns = [encoder.column for encoder in encoders]
    options = replace(options, columns=same_columns, missing="fill", labelled=NO_ROWS)
    return replace(build_design(table.take(rows), options), _rows=rows)


def apply_design(design: Design, table: Table) -> Design:
    """Return another table in the same encoding, with notes on where it is unlike the pool."""
    parsed_columns, notes, n_blanks = read_like_the_pool(design._encoders, table)
    X = encode(design._encoders, parsed_columns, table.n_rows)
    return Design(X=X, notes=tuple(notes), _encoders=design._encoders, _n_blanks=n_blanks)


def encode(encoders: Sequence[Encoder], parsed_columns: Sequence[Any], n_rows: int) -> Floats:
    """Return the (n_rows, d) design matrix: the intercept, and then each encoder's features."""
    widths = [len(encoder.names) for encoder in encoders]
    edges = np.cumsum([1, *widths])  # encoder i writes the columns from edges[i] to edges[i + 1]
    n_columns = int(edges[-1])
    purpose = f"a design matrix of {n_rows:,} rows and {n_columns:,} columns"
    # An entry takes 8 bytes, and one more allows for the masks that the encoders make.
    memory.require(9 * n_rows * n_columns, purpose, "leave out columns with many categories")

    # Vectors are written a row at a time, and all else a column at a time.
    vectors = [i for i, encoder in enumerate(encoders) if isinstance(encoder, Vector)]
    others = [i for i, encoder in enumerate(encoders) if not isinstance(encoder, Vector)]
    is_mostly_vectors = 2 * sum(widths[i] for i in vectors) > n_columns
    X = np.empty((n_rows, n_columns), order="C" if is_mostly_vectors else "F")

    def write(i: int) -> None:
        encoders[i].write(parsed_columns[i], X[:, edges[i] : edges[i + 1]])

    for i in vectors:  # in turn, because each uses every thread
        write(i)
    parallel_for(write, others, work=10 * X.size)
    X[:, 0] = 1
    return X


def standard_units(design: Design, coef: Floats) -> Floats:
    """Return (d,) coefficients in the table's units as those of X. This undoes `original_units`."""
    means, scales = _means_and_scales(design)
    intercept = coef[0] + means @ coef
    return np.append(intercept, (coef * scales)[1:])


def precision_of_columns(design: Design) -> Floats:
    """Return the (d,) relative rounding in the columns of X, with 0 for that of float64.

    Centring makes values smaller and leaves their rounding as it was, so the ratio grows.
    """
    means, scales = _means_and_scales(design)
    before_centring = [0.0]
    for encoder in design._encoders:
        before_centring += [encoder.precision] * len(encoder.names)
    return before_centring * np.hypot(1, means / scales)


def _means_and_scales(design: Design) -> Floats:
    """Return a (2, d) array of what was subtracted from each column, and what it was divided by."""
    intercept = np.array([[0.0], [1.0]])
    features = [encoder.means_and_scales for encoder in design._encoders]
    return np.hstack([intercept, *features])
