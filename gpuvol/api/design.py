"""Data frames as design matrices."""

from collections.abc import Sequence
from typing import Any

from gpuvol.tables.design import Choices, Design, build_design
from gpuvol.tables.frames import as_table


def design_matrix(
    table: Any,
    *,
    target: str | Sequence[str] = (),
    columns: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    missing: str = "fill",
) -> Design:
    """Encode a pandas or Polars frame for sampling and fitting, as the commands do.

    Parameters
    ----------
    table : data frame or matrix
    target : str or list of str
        Never a feature. It need not be in the table.
    columns : list of str, optional
        Use only these, even where they look like ids.
    drop : list of str
        Leave these out.
    categorical : list of str
        One-hot encode these, even where they hold numbers.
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
    choices = Choices(_listed(target), chosen, _listed(drop), _listed(categorical), missing)
    return build_design(as_table(table), choices)


def _listed(names: Any) -> list[str]:
    return [] if names is None else [str(names)] if isinstance(names, str | int) else list(names)
