"""Upper bounds on leverage from float32 arithmetic, with a margin that covers all its rounding.

The leverage of a row is ‖xF‖², for a factor F. Scale column j of the rows so that row j of F has
unit length, and call a scaled row y. From here on, F is the factor so scaled.

**The margin.** Rounding y and F to float32 and summing d products, in any order, errs by at most
γ Σⱼ |yⱼ||Fⱼₖ| in entry k, where γ = (d + 4)u / (1 − (d + 4)u) and u = 2⁻²⁴ (Higham, "Accuracy and
Stability of Numerical Algorithms", §3.1). By Cauchy and Schwarz the whole error is no longer than
γ‖y‖‖F‖_F. A sum of squares is itself out by at most γ of its value. kernels/bounds.cu computes the
same bound.

**The narrow factor.** Let c be the largest eigenvalue of F Fᵀ, and (zₖ, vₖ) a few of its smallest
eigenpairs. Then ‖yF‖² ≤ c‖y‖² − Σ (c − zₖ)(y · vₖ)², which needs only a product with those few
columns. It is close enough where the spectrum of X decays slowly beyond its first directions.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Floats

_UNIT_ROUNDOFF = 2.0**-24
_UNDERFLOW = 1e-12  # This is far more than underflow in float32 can take from a length.
_EIGENVALUE_MARGIN = 1e-8  # This covers the eigendecomposition's rounding, in float64.

_COLUMNS_PER_DIRECTION = 12  # The narrow factor has one column for this many of the full one.
_MAX_LOOSENESS = 8  # On average, its bounds may be at most this many times the leverages.


class Float32Factor(NamedTuple):
    """A factor in single precision, and what turns products with it into upper bounds."""

    scales: Floats  # (d,), by which a row x is multiplied to give y
    factor: NDArray[np.float32]  # (d, r), or fewer columns if it is the narrow one
    gamma: float  # γ, the relative rounding in a float32 dot product
    margin: float  # γ‖F‖_F
    largest: float | None  # c for the narrow factor, and None for the full one

    @classmethod
    def of(cls, factor: Floats, *, try_narrow: bool = False) -> "Float32Factor":
        """Scale and round a (d, r) factor. `try_narrow` costs an eigendecomposition."""
        # Dividing each row by its peak first keeps its squares from overflowing.
        peaks = np.abs(factor).max(axis=1, initial=1e-300)
        with np.errstate(all="ignore"):
            relative_lengths = np.linalg.norm(factor / peaks[:, None], axis=1)
            scales = peaks * np.maximum(relative_lengths, 1)
            scaled = factor / scales[:, None]

        largest = None
        if try_narrow and np.isfinite(scaled).all():
            narrow = _narrow_factor(scaled)
            if narrow is not None:
                scaled, largest = narrow

        rounding = (max(factor.shape) + 4) * _UNIT_ROUNDOFF
        gamma = rounding / (1 - rounding)
        return cls(
            scales=scales,
            factor=scaled.astype(np.float32),
            gamma=gamma,
            margin=gamma * float(np.linalg.norm(scaled)),
            largest=largest,
        )

    def bounds(self, squared_products: NDArray[Any], squared_rows: Floats) -> Floats:
        """Bound each row's leverage, from its computed ‖y · factor‖² and ‖y‖².

        Overflow gives infinity or NaN.
        """
        with np.errstate(all="ignore"):
            length = np.sqrt(squared_products)
            error = self.margin * np.sqrt(squared_rows) + _UNDERFLOW
            if self.largest is None:
                return np.square((1 + self.gamma) * (length + error))
            # The narrow product is subtracted, so it needs a bound from below.
            least_length = np.maximum((1 - self.gamma) * length - error, 0)
            least_length = np.where(np.isfinite(least_length), least_length, 0)
            return self.largest * squared_rows - np.square(least_length) + _UNDERFLOW**2


def _narrow_factor(scaled: Floats) -> tuple[Floats, float] | None:
    """Return the columns √(c − zₖ) vₖ and c, or None if their bounds would be too loose."""
    eigenvalues, eigenvectors = np.linalg.eigh(scaled @ scaled.T)
    if eigenvalues[0] <= 0:
        return None
    n_directions = len(eigenvalues) // _COLUMNS_PER_DIRECTION + 1
    largest = float(eigenvalues[-1])
    # In each direction that is left out, the bound puts c in the place of the eigenvalue.
    looseness = (largest / eigenvalues[n_directions:]).sum()
    if looseness > _MAX_LOOSENESS * len(eigenvalues):
        return None
    narrow = eigenvectors[:, :n_directions] * np.sqrt(largest - eigenvalues[:n_directions])
    return narrow, largest * (1 + _EIGENVALUE_MARGIN)
