"""Data frames as design matrices."""

from collections.abc import Sequence
from typing import Any

from gpuvol.inputs.given import recognize
from gpuvol.tables.design import Design, build_design
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.frames import as_table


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
    chosen = None if columns is None else _listed(columns)
    choices = Choices(
        _listed(target),
        chosen,
        drop=_listed(drop),
        categorical=_listed(categorical),
        numeric=_listed(numeric),
        keep_case=_listed(keep_case),
        missing=missing,
    )
    return build_design(as_table(recognize(table)), choices)


def _listed(names: Any) -> list[str]:
    return [] if names is None else [str(names)] if isinstance(names, str | int) else list(names)
