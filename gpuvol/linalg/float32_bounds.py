"""Upper bounds on leverage from float32 arithmetic, with a margin that covers all its rounding.

The leverage of a row is ‖xF‖², for a factor F. Scale column j of the rows so that row j of F has
unit length, and call a scaled row y. From here on, F is the factor so scaled.

**The margin.** Rounding y and F to float32 and summing d products, in any order, errs by at most
γ Σⱼ |yⱼ||Fⱼₖ| in entry k, where γ = (d + 4)u / (1 − (d + 4)u) and u = 2⁻²⁴ (Higham, "Accuracy and
Stability of Numerical Algorithms", §3.1). By Cauchy and Schwarz the whole error is no longer than
γ‖y‖‖F‖_F. A sum of squares is itself out by at most γ of its value. kernels/bounds.cu computes the
same bound.

**The narrow factor.** Take a few eigenpairs (zₖ, vₖ) of F Fᵀ, from both ends of its spectrum, and
let c be the largest eigenvalue that is left. Then ‖yF‖² ≤ c‖y‖² + Σ (zₖ − c)(y · vₖ)², which needs
only a product with those few columns. The *looseness* is the mean bound over the mean leverage.

**The choice.** A row that its bound cannot rule out is *checked*: it gets its exact leverage. So a
looser bound means more checks, and `Bound` takes the factor with the least work in all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Floats

_UNIT_ROUNDOFF = 2.0**-24
_UNDERFLOW = 1e-12  # This is far more than underflow in float32 can take from a length.
_EIGENVALUE_MARGIN = 1e-11  # This share of the largest eigenvalue covers the rounding in all.

# These change only the speed. Costs are in float32 multiply-adds, as measured on a CPU.
_NARROW_WIDTHS = (8, 16, 32, 48, 64, 96, 128)
_COST_OF_EIGENVECTORS = 25  # for each of d³
_COST_OF_FETCHING = 150  # for each entry of a row that is checked
_USUAL_LOOSENESS = 10


class Float32Factor(NamedTuple):
    """A factor in single precision, and what turns products with it into upper bounds.

    The bound is level · ‖y‖², plus the squared products with the first `n_added` columns, minus
    those with the others. A full factor has only added columns, and a level of 0.
    """

    scales: Floats  # (d,), by which a row x is multiplied to give y
    factor: NDArray[np.float32]  # (d, r), or fewer columns if it is a narrow one
    n_added: int
    level: float
    gamma: float  # γ, the relative rounding in a float32 dot product

    @classmethod
    def of(cls, factor: Floats) -> "Float32Factor":
        """Scale and round a whole (d, r) factor."""
        scales, scaled = _scaled(factor)
        return cls(scales, scaled.astype(np.float32), factor.shape[1], 0.0, _gamma(factor))

    @property
    def is_narrow(self) -> bool:
        return self.level > 0

    @property
    def margins(self) -> tuple[float, float]:
        """γ‖F‖_F, of the added columns and of the subtracted ones."""
        squares = np.einsum("ij,ij->j", self.factor, self.factor, dtype=np.float64)
        added, subtracted = np.split(squares, [self.n_added])
        return self.gamma * np.sqrt(added.sum()), self.gamma * np.sqrt(subtracted.sum())

    @np.errstate(all="ignore")
    def bounds(self, squared_rows: Floats, added: NDArray[Any], subtracted: NDArray[Any]) -> Floats:
        """Bound each row's leverage, from ‖y‖² and its two computed sums of squared products.

        Overflow gives infinity or NaN.
        """
        added_margin, subtracted_margin = self.margins
        lengths = np.sqrt(squared_rows)
        most_added = (1 + self.gamma) * (np.sqrt(added) + added_margin * lengths + _UNDERFLOW)
        least_subtracted = (1 - self.gamma) * np.sqrt(subtracted) - subtracted_margin * lengths
        least_subtracted = np.nan_to_num(least_subtracted - _UNDERFLOW, posinf=0).clip(min=0)
        return self.level * squared_rows + np.square(most_added) - np.square(least_subtracted)


@dataclass(frozen=True)
class Bound:
    """A request for bounds on the leverages of `n_rows` rows, under a (d, r) factor.

    `n_checks` rows would be checked if the bounds were the leverages themselves.
    """

    factor: Floats
    n_rows: int
    n_checks: float

    @cached_property
    def cheapest(self) -> Float32Factor:
        """The full factor or a narrow one, whichever should take a CPU the least time."""
        full = Float32Factor.of(self.factor)
        n_columns, rank = self.factor.shape
        cost_of_full = self._cost(rank / 2, looseness=1)  # The full factor is triangular.
        hope = self._cost(_NARROW_WIDTHS[0], _USUAL_LOOSENESS)
        if hope + _COST_OF_EIGENVECTORS * n_columns**3 > cost_of_full:
            return full
        if not np.isfinite(full.factor).all():
            return full

        spectrum = _Spectrum(self.factor)
        widths = [width for width in _NARROW_WIDTHS if width < rank]
        costs = [self._cost(width, spectrum.looseness(width).min()) for width in widths]
        if not min(costs) < cost_of_full:
            return full
        return spectrum.narrow_factor(widths[np.argmin(costs)])

    def _cost(self, width: float, looseness: float) -> float:
        n_columns, rank = self.factor.shape
        cost_of_check = n_columns * (rank + _COST_OF_FETCHING)
        return self.n_rows * n_columns * width + looseness * self.n_checks * cost_of_check


class _Spectrum:
    """The r nonzero eigenpairs of F Fᵀ, in rising order. Large ones are weak directions of X."""

    def __init__(self, factor: Floats) -> None:
        self._scales, scaled = _scaled(factor)
        self._gamma = _gamma(factor)
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        rank = factor.shape[1]
        self._margin = _EIGENVALUE_MARGIN * values[-1]
        self._values = np.maximum(values[-rank:], self._margin)
        self._vectors = vectors[:, -rank:]

    def looseness(self, width: int) -> Floats:
        """Estimate it for each share of `width` eigenpairs: 0, 1, … of them from the low end."""
        rank = len(self._values)
        first_left = np.arange(width + 1)
        stop_left = first_left + rank - width
        # The rows' squared products with an eigenvector add up to 1 / z.
        squares_below = np.append(0, np.cumsum(1 / self._values))
        squares_left = squares_below[stop_left] - squares_below[first_left]
        rounding = 2 * self._gamma * np.sqrt(width) * squares_below[-1]
        return (width + self._values[stop_left - 1] * (squares_left + rounding)) / rank

    def narrow_factor(self, width: int) -> Float32Factor:
        """Return the tightest factor of this width, whose columns are √|zₖ − c| vₖ."""
        rank = len(self._values)
        n_low = int(self.looseness(width).argmin())
        n_high = width - n_low
        level = self._values[rank - n_high - 1]
        chosen = np.append(np.arange(rank - n_high, rank), np.arange(n_low))
        columns = self._vectors[:, chosen] * np.sqrt(np.abs(self._values[chosen] - level))
        return Float32Factor(
            scales=self._scales,
            factor=np.ascontiguousarray(columns, dtype=np.float32),
            n_added=n_high,
            level=float(level + self._margin),
            gamma=self._gamma,
        )


@np.errstate(all="ignore")
def _scaled(factor: Floats) -> tuple[Floats, Floats]:
    """Return the length of each row, and the rows at unit length. A row of zeros stays so."""
    # Dividing each row by its peak first keeps its squares from overflowing.
    peaks = np.abs(factor).max(axis=1, initial=1e-300)
    scales = peaks * np.linalg.norm(factor / peaks[:, None], axis=1)
    return scales, factor / np.where(scales == 0, 1, scales)[:, None]


def _gamma(factor: Floats) -> float:
    rounding = (max(factor.shape) + 4) * _UNIT_ROUNDOFF
    return rounding / (1 - rounding)
