"""`design_matrix`: encode a data frame as numbers, for sampling and fitting."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpuvol.inputs.recognize import recognize
from gpuvol.rounds.options import name_list
from gpuvol.runtime.flags import errors_for_python, for_python
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.tables.design import Design, build_design
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.frames import as_table

# Messages name the commands' flags. These are the ones that `design_matrix` has as arguments.
_OWN_OPTIONS = ("categorical", "columns", "drop", "keep-case", "missing", "numeric")


@gives_gpu_memory_back
def design_matrix(
    table: Any,
    *,
    target: str | Sequence[str] = (),
    columns: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    keep_case: Sequence[str] = (),
    missing: str = "fill",
) -> Design:
    """Encode a table for sampling and fitting, as the commands do.

    Parameters
    ----------
    table : pandas, Polars or Dask frame, Arrow table, structured array or matrix
        The result is in memory, so a Dask frame is gathered.
    target : str or list of str
        Never a feature. It need not be in the table.
    columns : list of str, optional
        Use only these, even where they look like ids.
    drop : list of str
        Leave these out.
    categorical : list of str
        One-hot encode these, even where they hold numbers.
    numeric : list of str
        Read these as numbers, even where they look like ids or codes.
    keep_case : list of str
        Categories in which spellings that differ only in case stay apart.
    missing : {"fill", "drop", "error"}
        Fill blanks with the column's mean, drop their rows, or refuse them.

    Returns
    -------
    Design
        Its `X` is the matrix, and its `notes` say what was done to each column.

    Examples
    --------
    >>> import gpuvol, pandas as pd
    >>> pool = pd.DataFrame({"area": [50, 80, None, 65], "town": ["Ely", "Rye", "Ely", "Ely"]})
    >>> design = gpuvol.design_matrix(pool)
    >>> design.names
    ['(intercept)', 'area', 'town=Rye']
    >>> gpuvol.volume_sample(design.X, 3, rng=0).shape
    (3,)
    """
    options = EncodingOptions(
        targets=name_list(target),
        columns=None if columns is None else name_list(columns),
        drop=name_list(drop),
        categorical=name_list(categorical),
        numeric=name_list(numeric),
        keep_case=name_list(keep_case),
        missing=missing,
    )
    with errors_for_python(_OWN_OPTIONS):
        design = build_design(as_table(recognize(table)), options)
    return replace(design, notes=tuple(for_python(note, _OWN_OPTIONS) for note in design.notes))
