"""`volume_sample` and `VolumeSampler`: exact, regularized volume sampling from any matrix."""

from functools import cached_property
from math import lgamma
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_positions
from gpuvol.inputs.problems import dependence_warnings, make_plan, warn_caller
from gpuvol.inputs.recognize import deliver, recognize
from gpuvol.linalg.factorizations import RANK_TOLERANCE
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.progress import progress_bar
from gpuvol.runtime.threads import managed_threads
from gpuvol.sampling.order import in_order
from gpuvol.sampling.prepare import Prepared


@gives_gpu_memory_back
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
        How many new rows to choose. With ``lam=0``, at least the rank of X. To fit on fewer
        labels, set `lam`. For k rows that stand for all of X, draw from its top k left singular
        vectors instead, with no ridge.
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
        size is an exact draw of that size. Shorter ones are draws in the limit λ → 0.
    rng : optional
        Whatever `numpy.random.default_rng` takes.
    method : {"auto", "regvol", "fastregvol", "sequential", "forward"}
        All draw from one distribution. "forward" needs ``lam=0`` and no `keep`.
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
    size = checks.count(size, "size")
    rng = checks.generator(rng)
    with managed_threads():
        matrix = recognize(X, backend, method)
        require_positions(index_of(X), keep=keep, exclude=exclude)
        plan = make_plan(matrix.pool, lam=lam, keep=keep, exclude=exclude, method=method)
        count = _checked_draw_count(n_draws, size, matrix.pool)
        with progress_bar(count, show=progress) as report:
            rows, rank = plan.draw_once(size, count, rng, report)
        if ordered:
            rows = in_order(plan, rows, rng)
    warn_caller(dependence_warnings(plan.problem, rank))
    return matrix.deliver(rows[0] if n_draws is None else rows)


def _checked_draw_count(n_draws: Any, size: int, pool: Pool) -> int:
    """Return how many draws to make. Raise if their rows would not fit in memory."""
    if pool.knows_n_rows:
        size = min(size, pool.n_rows)  # A size beyond the rows gets a better error later.
    return checks.draw_count(n_draws, size)


class VolumeSampler:
    """Volume sampling from one matrix, prepared once for many draws.

    The sampler refers to X and does not copy it, so X must not change while the sampler is in
    use. It is working state, and not for storing.

    Parameters
    ----------
    X, lam, keep, exclude, method, backend
        As in `volume_sample`.

    Examples
    --------
    >>> import gpuvol
    >>> sampler = gpuvol.VolumeSampler([[1, 1], [1, 1], [1, 0]])
    >>> sampler.rank
    2
    >>> sampler.inclusion_probabilities(2).round(2)
    array([0.5, 0.5, 1. ])
    """

    @gives_gpu_memory_back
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
        with managed_threads():
            matrix = recognize(X, backend, method)
            require_positions(index_of(X), keep=keep, exclude=exclude)
            self._index = index_of(X)
            self._plan = make_plan(matrix.pool, lam=lam, keep=keep, exclude=exclude, method=method)
            self._prepared = self._plan.prepare()
        self._problem = self._prepared.problem
        self._device = matrix.device
        warn_caller(dependence_warnings(self._plan.problem, self._prepared.coordinates.rank))

    @property
    def rank(self) -> int:
        """The numerical rank of X, with its columns scaled to equal length."""
        return self._prepared.rank

    @property
    def effective_dimension(self) -> float:
        """d_λ, the summed leverage of the rows that are not kept."""
        return self._prepared.effective_dimension

    @gives_gpu_memory_back
    def sample(
        self,
        size: int,
        *,
        n_draws: int | None = None,
        ordered: bool = False,
        rng: Any = None,
        progress: bool = False,
    ) -> Any:
        """Draw rows, as `volume_sample` does.

        Parameters
        ----------
        size, n_draws, ordered, rng, progress
            As in `volume_sample`.

        Returns
        -------
        rows : int64 array of shape (size,) or (n_draws, size)
            Distinct positions in X, sorted unless `ordered`.

        Examples
        --------
        >>> import gpuvol
        >>> sampler = gpuvol.VolumeSampler([[1, 1], [1, 1], [1, 0]])
        >>> sampler.sample(2, n_draws=100, rng=0).shape
        (100, 2)
        """
        size = checks.count(size, "size")
        rng = checks.generator(rng)
        count = _checked_draw_count(n_draws, size, self._problem.pool)
        with managed_threads(), progress_bar(count, show=progress) as report:
            rows = self._plan.draw(self._prepared, size, count, rng, report)
            if ordered:
                rows = in_order(self._plan, rows, rng)
        return self._deliver(rows[0] if n_draws is None else rows)

    @gives_gpu_memory_back
    def leverage_scores(self) -> Any:
        """Compute each row's leverage, xᵢᵀ(XᵀX + λI)⁻¹xᵢ.

        Returns
        -------
        (n,) array
            From 0 to 1, and 0 for an excluded row.

        Examples
        --------
        >>> import gpuvol
        >>> gpuvol.VolumeSampler([[1, 1], [1, 1], [1, 0]]).leverage_scores().round(2)
        array([0.5, 0.5, 1. ])
        """
        with managed_threads():
            return self._deliver_for_each_row(self._leverages())

    @gives_gpu_memory_back
    def inclusion_probabilities(self, size: int) -> Any:
        """Compute each row's chance of being in a draw. This needs ``lam=0`` and no `keep`.

        Parameters
        ----------
        size : int
            The number of rows in the draw.

        Returns
        -------
        (n,) array
            The probabilities, which sum to `size`.

        Examples
        --------
        >>> import gpuvol
        >>> gpuvol.VolumeSampler([[1], [1], [2]]).inclusion_probabilities(1).round(2)
        array([0.17, 0.17, 0.67])
        """
        self._require_closed_form("inclusion_probabilities")
        size = self._checked_size(size)
        n_rows = self._problem.pool.n_rows
        # A draw is `rank` rows chosen by volume, and then some of the others chosen uniformly.
        share_passed_over = (n_rows - size) / max(n_rows - self.rank, 1)
        with managed_threads():
            probabilities = 1 - (1 - self._leverages()) * share_passed_over
        return self._deliver_for_each_row(probabilities)

    @gives_gpu_memory_back
    def log_prob(self, rows: ArrayLike) -> Any:
        """Compute the log-probability of a draw. This needs ``lam=0`` and no `keep`.

        Parameters
        ----------
        rows : int array of shape (size,) or (n_draws, size)
            One draw or several, each of distinct rows in any order.

        Returns
        -------
        float or (n_draws,) array
            Minus infinity for a draw that cannot occur.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> sampler = gpuvol.VolumeSampler([[1, 1], [1, 1], [1, 0]])
        >>> np.exp(sampler.log_prob([[0, 1], [0, 2]])).round(2)
        array([0. , 0.5])
        """
        self._require_closed_form("log_prob")
        n_rows = self._problem.pool.n_rows
        excluded = self._problem.excluded
        require_positions(self._index, rows=rows)
        draws = checks.distinct(checks.draws(rows, n_rows + len(excluded)), "rows")
        size = draws.shape[-1]
        log_probs = np.full(draws.shape[:-1], -np.inf)
        if self.rank <= size <= n_rows:
            # These are positions in the pool without the excluded rows. The cap only keeps an
            # excluded row in range, and its draw gets −inf below.
            in_pool = np.minimum(draws - excluded.searchsorted(draws), n_rows - 1)
            log_normalizer = _log_binomial(n_rows - self.rank, size - self.rank)
            has_excluded_row = np.isin(draws, excluded).any(axis=-1)
            log_volumes = np.where(has_excluded_row, -np.inf, self._log_volumes(in_pool))
            log_probs = log_volumes - log_normalizer
        return self._deliver(log_probs[()])  # This index turns a 0-d array into a number.

    def _log_volumes(self, draws: Positions) -> Floats:
        """Return log det(X_SᵀX_S) − log det(XᵀX) for each draw S, within the span of X."""
        whitener = self._in_float64.whitener[:, : self.rank]
        whitened = self._problem.pool.take(draws.ravel()) @ whitener
        singular_values = np.linalg.svd(whitened.reshape(*draws.shape, self.rank), compute_uv=False)
        singular_values[singular_values <= RANK_TOLERANCE * singular_values[..., :1]] = 0
        with np.errstate(divide="ignore"):
            return 2 * np.log(singular_values).sum(axis=-1)

    def variance_bound(self, size: int) -> float:
        """Bound the variance of a fit on a draw, relative to that of the fit on all rows.

        Parameters
        ----------
        size : int
            The number of rows in the draw, which must be at least d_λ.

        Returns
        -------
        float
            The c in E[(X_SᵀX_S + λI)⁻¹] ⪯ c · (XᵀX + λI)⁻¹.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(104, 5))
        >>> round(gpuvol.VolumeSampler(X).variance_bound(14), 6)
        10.0
        """
        spare = self._spare_rows(size)
        return (self._problem.n_candidates - size + spare) / spare

    def error_bound(self, size: int) -> float:
        """Bound the expected squared error of a prediction from a fit on a draw.

        The bound holds if y = Xw + noise of variance σ², and λ ≤ σ²/‖w‖².

        Parameters
        ----------
        size : int
            The number of rows in the draw, which must be at least d_λ.

        Returns
        -------
        float
            d_λ / (size − d_λ + 1), in units of σ².

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(104, 5))
        >>> round(gpuvol.VolumeSampler(X).error_bound(14), 6)
        0.5
        """
        if self._problem.keep.size:
            raise ValueError("error_bound is not proved with keep; see variance_bound instead")
        return self.effective_dimension / self._spare_rows(size)

    @cached_property
    def _in_float64(self) -> Prepared:
        """What probabilities come from. That takes a pass if the draws' sums were in float32."""
        if self._prepared.summary.rounding:
            return self._plan.prepare_in_float64()
        return self._prepared

    def _leverages(self) -> Floats:
        return np.minimum(self._in_float64.leverages.of_all_rows, 1)

    def _checked_size(self, size: Any) -> int:
        self._plan.check_size(self._prepared, checks.count(size, "size"))
        return int(size)

    def _deliver(self, result: Any) -> Any:
        return deliver(result, self._device)

    def _deliver_for_each_row(self, values: Any) -> Any:
        return self._deliver(self._problem.spread_over_caller_rows(values))

    def _spare_rows(self, size: int) -> float:
        """Return size − d_λ + 1, which is the denominator of both bounds."""
        size = self._checked_size(size)
        dimension = self.effective_dimension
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


def _log_binomial(n: int, k: int) -> float:
    return lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)
