"""Regularized volume sampling."""

from math import lgamma
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.host.linalg import RANK_TOLERANCE
from gpuvol.inputs import checks
from gpuvol.inputs.given import deliver, recognize
from gpuvol.inputs.problems import dependence, plan_for, warn_caller
from gpuvol.protocol import Pool
from gpuvol.runtime.progress import progress_bar
from gpuvol.runtime.threads import own_threads
from gpuvol.sampling.order import in_order


def volume_sample(
    X: Any,
    size: int,
    *,
    lam: ArrayLike = 0.0,
    keep: ArrayLike | None = None,
    exclude: ArrayLike | None = None,
    n_draws: int | None = None,
    ordered: bool = False,
    rng: Any = None,
    method: str = "auto",
    backend: str = "auto",
    progress: bool = False,
) -> Any:
    """Choose the rows of X that are worth labelling, by exact volume sampling.

    Parameters
    ----------
    X : (n, d) matrix
        The unlabelled rows. Never changed.
    size : int
        How many new rows to choose. With ``lam=0``, at least the rank of X.
    lam : float or (d,) array
        The ridge penalty λ that the fit will use, or one for each column.
    keep : array of int, optional
        Rows that are labelled already. They inform the choice and are not returned.
    exclude : array of int, optional
        Rows that cannot be labelled. The draw is one from the pool without them.
    n_draws : int, optional
        Make this many independent draws.
    ordered : bool
        Return the same rows in an order that can be cut anywhere: every prefix that is a valid
        size is an exact draw of that size. Shorter ones are as with a vanishing ridge.
    rng : optional
        Whatever `numpy.random.default_rng` takes.
    method : {"auto", "regvol", "fastregvol", "sequential", "forward"}
        All draw from the same law. "forward" needs ``lam=0`` and no `keep`.
    backend : {"auto", "numpy", "cupy"}
        Where to compute.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    rows : int64 array of shape (size,) or (n_draws, size)
        Distinct positions in X, sorted unless `ordered`. A CuPy array if X is one.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(10_000, 5))
    >>> gpuvol.volume_sample(X, 8, rng=1).shape
    (8,)
    """
    size, rng = checks.count(size, "size"), checks.generator(rng)
    with own_threads():
        pool = (given := recognize(X, backend, method)).pool
        plan = plan_for(pool, lam=lam, keep=keep, exclude=exclude, method=method)
        count = checks.draw_count(n_draws, _at_most_the_rows(size, pool))
        with progress_bar(count, show=progress) as report:
            rows, rank = plan.draw_once(size, count, rng, report)
        rows = in_order(plan, rows, rng) if ordered else rows
    warn_caller(dependence(plan.problem, rank))
    return given.deliver(rows[0] if n_draws is None else rows)


def _at_most_the_rows(size: int, pool: Pool) -> int:
    """A size past the rows gets an error of its own, and not one about memory."""
    return min(size, pool.n_rows) if pool.knows_n_rows else size


class VolumeSampler:
    """Volume sampling from one matrix, prepared once for many draws.

    The parameters are those of `volume_sample`. The sampler refers to X and does not copy it,
    so X must not change while the sampler is in use. It is working state, and not for storing.

    Examples
    --------
    >>> import gpuvol
    >>> sampler = gpuvol.VolumeSampler([[1, 1], [1, 1], [1, 0]])
    >>> sampler.inclusion_probabilities(2).round(2)
    array([0.5, 0.5, 1. ])
    """

    def __init__(
        self,
        X: Any,
        *,
        lam: ArrayLike = 0.0,
        keep: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        method: str = "auto",
        backend: str = "auto",
    ) -> None:
        with own_threads():
            pool = (given := recognize(X, backend, method)).pool
            self._plan = plan_for(pool, lam=lam, keep=keep, exclude=exclude, method=method)
            self._prepared = self._plan.prepare()
        self._problem, self._device = self._prepared.problem, given.device
        warn_caller(dependence(self._plan.problem, self._prepared.coordinates.rank))

    @property
    def rank(self) -> int:
        """The numerical rank of X, with its columns scaled to equal length."""
        return self._prepared.rank

    @property
    def effective_dimension(self) -> float:
        """d_λ, the summed leverage of the rows that are not kept."""
        return self._prepared.effective_dimension

    def sample(
        self,
        size: int,
        *,
        n_draws: int | None = None,
        ordered: bool = False,
        rng: Any = None,
        progress: bool = False,
    ) -> Any:
        """Draw rows, as `volume_sample` does."""
        size, rng = checks.count(size, "size"), checks.generator(rng)
        count = checks.draw_count(n_draws, _at_most_the_rows(size, self._problem.pool))
        with own_threads(), progress_bar(count, show=progress) as report:
            rows = self._plan.draw(self._prepared, size, count, rng, report)
            rows = in_order(self._plan, rows, rng) if ordered else rows
        return self._deliver(rows[0] if n_draws is None else rows)

    def leverage_scores(self) -> Any:
        """xᵢᵀ(XᵀX + λI)⁻¹xᵢ for every row, and 0 for an excluded one."""
        with own_threads():
            return self._deliver_for_each_row(np.minimum(self._prepared.leverages.of_all_rows, 1))

    def inclusion_probabilities(self, size: int) -> Any:
        """Each row's chance of being in a draw of this size. Needs ``lam=0`` and no `keep`."""
        self._require_closed_form("inclusion_probabilities")
        size, n_rows = self._checked_size(size), self._problem.pool.n_rows
        left_out = (n_rows - size) / max(n_rows - self.rank, 1)
        with own_threads():
            chances = 1 - np.maximum(1 - self._prepared.leverages.of_all_rows, 0) * left_out
        return self._deliver_for_each_row(chances)

    def log_prob(self, rows: ArrayLike) -> Any:
        """The log-probability of a draw, or of each of several. Needs ``lam=0`` and no `keep`."""
        self._require_closed_form("log_prob")
        pool, rank = self._problem.pool, self.rank
        excluded = self._problem.excluded
        draws = checks.distinct(checks.draws(rows, pool.n_rows + len(excluded)), "rows")
        impossible = np.isin(draws, excluded).any(axis=-1)
        draws = np.minimum(draws - excluded.searchsorted(draws), pool.n_rows - 1)
        size = draws.shape[-1]
        if not rank <= size <= pool.n_rows:
            return self._deliver(np.full(draws.shape[:-1], -np.inf)[()])
        whitened = pool.take(draws.ravel()) @ self._prepared.whitener[:, :rank]
        singular = np.linalg.svd(whitened.reshape(*draws.shape, rank), compute_uv=False)
        singular[singular <= RANK_TOLERANCE * singular[..., :1]] = 0
        spare, chosen = pool.n_rows - rank, size - rank
        log_binomial = lgamma(spare + 1) - lgamma(chosen + 1) - lgamma(spare - chosen + 1)
        with np.errstate(divide="ignore"):
            log_prob = 2 * np.log(singular).sum(axis=-1) - log_binomial
        return self._deliver(np.where(impossible, -np.inf, log_prob)[()])

    def variance_bound(self, size: int) -> float:
        """The c in E[(X_SᵀX_S + λI)⁻¹] ⪯ c · (XᵀX + λI)⁻¹, for a size of at least d_λ."""
        spare = self._spare_rows(size)
        return (self._problem.n_candidates - size + spare) / spare

    def error_bound(self, size: int) -> float:
        """The expected squared error of a prediction, at most, in units of the noise variance.

        It holds if y = Xw + noise of variance σ², λ ≤ σ²/‖w‖², and the size is at least d_λ.
        """
        if self._problem.keep.size:
            raise ValueError("error_bound is not proved with keep; see variance_bound instead")
        return self.effective_dimension / self._spare_rows(size)

    def _checked_size(self, size: Any) -> int:
        self._plan.check_size(self._prepared, checks.count(size, "size"))
        return int(size)

    def _deliver(self, result: Any) -> Any:
        return deliver(result, self._device)

    def _deliver_for_each_row(self, values: Any) -> Any:
        return self._deliver(self._problem.for_each_given_row(values))

    def _spare_rows(self, size: int) -> float:
        size, dimension = self._checked_size(size), self.effective_dimension
        if size < dimension * (1 - 1e-9):
            raise ValueError(
                f"the bound needs a size of at least the effective dimension, {dimension:.4g}; "
                "raise the size or lam"
            )
        return size - dimension + 1

    def _require_closed_form(self, name: str) -> None:
        if not self._problem.is_plain:
            raise ValueError(
                f"{name} has a closed form only with lam=0 and no keep; "
                "estimate it from sample(size, n_draws=...) instead"
            )
