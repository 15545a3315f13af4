"""How many rows the estimator chooses, and which."""

from math import ceil
from typing import Any, Protocol

import numpy as np

from gpuvol.inputs import checks
from gpuvol.models.features import Features
from gpuvol.models.gaussian_process import MAX_NONLINEAR_LABELS
from gpuvol.models.model import ModelOptions
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.threads import managed_threads
from gpuvol.selection.choose import Choice, choose
from gpuvol.selection.constraints import Constraints

_LABELS_PER_COLUMN = 10  # By then a linear fit's error is within about 5% of its limit.


class Parameters(Protocol):
    """The estimator's parameters that bear on the choice."""

    n_labels: int | None
    lam: float | None
    refine: bool
    nonlinear: bool
    method: str
    random_state: Any


def choose_new_rows(
    asked: Parameters,
    features: Features,
    known: Positions,
    excluded: Positions,
    constraints: Constraints,
) -> Choice:
    """Choose the new rows to label, of which there may be none."""
    rng = checks.generator(asked.random_state, "random_state")
    unavailable = np.append(known, excluded)
    constraints.check(unavailable)
    n_wanted = _n_wanted(asked, features.pool.n_columns, len(known))
    n_new = min(n_wanted, features.pool.n_rows - len(unavailable))
    if not (n_new or known.size):
        cure = "exclude fewer rows" if n_wanted else "n_labels must be at least 1, not 0"
        raise ValueError(f"no row would have a label: {cure}, or pass labelled=")
    # Under constraints, the number of new rows is known only once they are chosen.
    n_labels = len(known) if constraints else len(known) + n_new
    ModelOptions(nonlinear=asked.nonlinear).check(n_labels)
    if not n_new:
        return Choice(rows=NO_ROWS, lam=0.0, rank=None, warnings=[])
    with managed_threads():
        return choose(
            features,
            _size_under(constraints, asked.n_labels, n_new, unavailable),
            labelled=known,
            excluded=excluded,
            lam=asked.lam,
            refine=asked.refine,
            constraints=constraints,
            method=asked.method,
            rng=rng,
        )


def _n_wanted(asked: Parameters, n_columns: int, n_known: int) -> int:
    """Return `n_labels`, or its default."""
    if asked.n_labels is not None:
        return int(asked.n_labels)
    default = _LABELS_PER_COLUMN * n_columns
    return min(default, max(MAX_NONLINEAR_LABELS - n_known, 0)) if asked.nonlinear else default


def _size_under(
    constraints: Constraints, n_labels: int | None, n_new: int, unavailable: Positions
) -> int | None:
    """Return the size to choose, in groups if there are any. None leaves it to the budget."""
    if constraints.costs is not None and n_labels is None:
        return None
    if constraints.groups is None:
        return n_new
    _, group_sizes = np.unique(np.delete(constraints.groups, unavailable), return_counts=True)
    return min(n_labels or ceil(n_new / group_sizes.mean()), len(group_sizes))
