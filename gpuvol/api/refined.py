"""`refined_sample`: a heuristic choice of rows, which can also respect costs, groups and strata."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_pool_order, require_positions
from gpuvol.inputs.problems import pool_without, warn_caller
from gpuvol.inputs.recognize import recognize
from gpuvol.models.features import Features
from gpuvol.runtime.arrays import positions_skipping
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.threads import managed_threads
from gpuvol.selection.choose import choose
from gpuvol.selection.constraints import constraints_from


@gives_gpu_memory_back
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
    under constraints draws the rest at random. With an intercept and no constraints, it also
    returns an exact sample where the rows have little in common and differ much in length.

    Parameters
    ----------
    X : (n, d) matrix
        The unlabelled rows. Never changed.
    size : int, optional
        How many rows to choose, or with `groups` how many groups. With a budget, at most so many.
    costs, budget : (n,) array and float, optional
        Each row's price, and the most to spend on the new rows. Both may be timedeltas.
    groups : (n,) array, optional
        Rows with the same entry are chosen together, apart from the kept and the excluded.
    strata, at_least : (n,) array and int, optional
        So many rows with each entry, kept ones counted, or all if there are fewer.
    intercept : bool
        If false, X is used as it is, uncentred and unscaled, as for a basis of sensor modes.
    ordered : bool
        Return the rows in the order in which they were picked.
    keep, exclude, rng, backend, progress
        As in `volume_sample`.

    Returns
    -------
    rows : int64 array
        Distinct positions in X, sorted unless `ordered`. A CuPy array if X is one.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> gpuvol.refined_sample(X, 8, rng=1).shape
    (8,)
    """
    if size is None and budget is None:
        raise TypeError("refined_sample needs a size, or costs and a budget")
    if size is not None:
        size = checks.count(size, "size")
    rng = checks.generator(rng)
    require_positions(index_of(X), keep=keep, exclude=exclude)
    require_pool_order(index_of(X), costs=costs, groups=groups, strata=strata)
    with managed_threads():
        matrix = recognize(X, backend)
        n_rows = matrix.pool.n_rows
        kept, excluded = checks.labelled_and_excluded(n_rows, keep, exclude, "keep")
        constraints = constraints_from(n_rows, costs, budget, groups, strata, at_least)
        constraints.check(np.append(kept, excluded))

        # The excluded rows are removed first, so that they play no part in the columns' scales.
        pool = pool_without(matrix.pool, excluded)
        if constraints and excluded.size:
            constraints = constraints.take(np.delete(np.arange(n_rows), excluded))
        if intercept:
            features = Features.from_matrix(pool, fill=False)
        else:
            features = Features.unstandardized(pool)
        choice = choose(
            features,
            size,
            labelled=kept - excluded.searchsorted(kept),  # their positions in the smaller pool
            refine=True,
            constraints=constraints,
            ordered=ordered,
            rng=rng,
            progress=progress,
        )
    warn_caller(choice.warnings)
    return matrix.deliver(positions_skipping(choice.rows, excluded))
