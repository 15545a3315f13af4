"""The refined choice of rows, a heuristic."""

from typing import Any

from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.given import recognize
from gpuvol.inputs.problems import warn_caller, without
from gpuvol.labelling.choice import choose
from gpuvol.labelling.features import Features
from gpuvol.runtime.arrays import others_at
from gpuvol.runtime.threads import own_threads


def refined_sample(
    X: Any,
    size: int,
    *,
    keep: ArrayLike | None = None,
    exclude: ArrayLike | None = None,
    rng: Any = None,
    backend: str = "auto",
    progress: bool = False,
) -> Any:
    """Choose rows for the lowest expected error, from a volume-sampled shortlist.

    This is a heuristic. It usually gives a better model than `volume_sample`, and has none of its
    guarantees. The columns are standardized and an intercept is assumed, as in `VolumeRegressor`.
    Beyond 2,000 labels, kept ones included, it warns and returns an exact volume sample.

    The parameters and the result are those of `volume_sample`.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> gpuvol.refined_sample(X, 8, rng=1).shape
    (8,)
    """
    size, rng = checks.count(size, "size"), checks.generator(rng)
    with own_threads():
        given = recognize(X, backend)
        kept, excluded = checks.spoken_for(given.pool.n_rows, keep, exclude, "keep")
        features = Features.of_matrix(without(given.pool, excluded), fill=False)
        kept = kept - excluded.searchsorted(kept)
        choice = choose(features, size, labelled=kept, refine=True, rng=rng, progress=progress)
    warn_caller(choice.caveats)
    return given.deliver(others_at(choice.rows, excluded))
