"""The refined choice of rows, a heuristic."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.given import recognize
from gpuvol.inputs.problems import warn_caller, without
from gpuvol.labelling.choice import choose
from gpuvol.labelling.constraints import constraints_from
from gpuvol.labelling.features import Features
from gpuvol.runtime.arrays import others_at
from gpuvol.runtime.threads import own_threads


def refined_sample(
    X: Any,
    size: int | None = None,
    *,
    costs: ArrayLike | None = None,
    budget: float | None = None,
    groups: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    at_least: int = 1,
    intercept: bool = True,
    ordered: bool = False,
    keep: ArrayLike | None = None,
    exclude: ArrayLike | None = None,
    rng: Any = None,
    backend: str = "auto",
    progress: bool = False,
) -> Any:
    """Choose rows for the lowest expected error, from a volume-sampled shortlist.

    This is a heuristic. It usually gives a better model than `volume_sample`, and has none of its
    guarantees. The columns are standardized and an intercept is assumed, as in `VolumeRegressor`.
    Beyond 2,000 labels, kept ones included, it warns and returns an exact volume sample, or
    under constraints draws the rest at random.

    Parameters
    ----------
    size : int, optional
        How many rows to choose, or with `groups` how many groups. With a budget, at most so many.
    costs, budget : (n,) array and float, optional
        Each row's price, and the most to spend on the new rows.
    groups : (n,) array, optional
        Rows with the same entry are chosen together, apart from the kept and the excluded.
    strata, at_least : (n,) array and int, optional
        So many rows with each entry, kept ones counted, or all if there are fewer.
    intercept : bool
        If false, X is used as it is, uncentred and unscaled, as for a basis of sensor modes.
    ordered : bool
        Return the rows in the order in which they were picked.

    The other parameters and the result are those of `volume_sample`.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> gpuvol.refined_sample(X, 8, rng=1).shape
    (8,)
    """
    if size is None and budget is None:
        raise TypeError("refined_sample needs a size, or costs and a budget")
    size, rng = None if size is None else checks.count(size, "size"), checks.generator(rng)
    with own_threads():
        n_rows = (given := recognize(X, backend)).pool.n_rows
        kept, excluded = checks.spoken_for(n_rows, keep, exclude, "keep")
        constraints = constraints_from(n_rows, costs, budget, groups, strata, at_least)
        constraints.check(np.append(kept, excluded))
        if constraints and excluded.size:
            constraints = constraints.of_rows(np.delete(np.arange(n_rows), excluded))
        pool = without(given.pool, excluded)
        choice = choose(
            Features.of_matrix(pool, fill=False) if intercept else Features.as_given(pool),
            size,
            labelled=kept - excluded.searchsorted(kept),
            refine=True,
            constraints=constraints,
            ordered=ordered,
            rng=rng,
            progress=progress,
        )
    warn_caller(choice.caveats)
    return given.deliver(others_at(choice.rows, excluded))
