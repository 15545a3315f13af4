"""Upper bounds on leverage from float32 arithmetic, with a margin that covers all its rounding.

Scale column j so that row j of the factor F has unit length, and call a scaled row y. Rounding y
and F to float32 and summing d products, in any order, errs by at most γ Σⱼ |yⱼ||Fⱼₖ| in entry k,
where γ = (d + 4)u / (1 − (d + 4)u) and u = 2⁻²⁴ (Higham, "Accuracy and Stability of Numerical
Algorithms", §3.1). By Cauchy and Schwarz the whole error is no longer than γ‖y‖‖F‖_F. A sum of
squares is itself out by at most γ of its value, and `_UNDERFLOW` is far more than underflow can
lose. kernels/bounds.cu computes the same bound.

Where the spectrum decays slowly beyond its first few directions, a narrow factor does. With c the
largest eigenvalue of F Fᵀ, and (zₖ, vₖ) its smallest, ‖yF‖² ≤ c‖y‖² − Σ (c − zₖ)(y · vₖ)².
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Floats

_UNDERFLOW = 1e-12
_COLUMNS_PER_DIRECTION = 12
_MOST_LOOSENESS = 8  # the narrow factor's bounds over the leverages, on average


class SingleFactor(NamedTuple):
    scales: Floats
    factor: NDArray[np.float32]
    gamma: float
    margin: float  # γ‖F‖_F
    largest: float | None  # c, if the factor is the narrow one

    @classmethod
    def of(cls, factor: Floats, *, try_narrow: bool = False) -> "SingleFactor":
        """`try_narrow` costs an eigendecomposition."""
        peaks = np.abs(factor).max(axis=1, initial=1e-300)
        with np.errstate(all="ignore"):
            scales = peaks * np.maximum(np.linalg.norm(factor / peaks[:, None], axis=1), 1)
            scaled, largest = factor / scales[:, None], None
        if try_narrow and np.isfinite(scaled).all():
            values, vectors = np.linalg.eigh(scaled @ scaled.T)
            count, top = len(values) // _COLUMNS_PER_DIRECTION + 1, float(values[-1])
            if values[0] > 0 and (top / values[count:]).sum() <= _MOST_LOOSENESS * len(values):
                scaled = vectors[:, :count] * np.sqrt(top - values[:count])
                largest = top * (1 + 1e-8)  # for the rounding in float64
        rounding = (max(factor.shape) + 4) * 2.0**-24
        gamma = rounding / (1 - rounding)
        margin = gamma * float(np.linalg.norm(scaled))
        return cls(scales, scaled.astype(np.float32), gamma, margin, largest)

    def bounds(self, products: NDArray[Any], rows: Floats) -> Floats:
        """From the squared lengths of y · factor and of y. Overflow gives infinity or NaN."""
        with np.errstate(all="ignore"):
            length, error = np.sqrt(products), self.margin * np.sqrt(rows) + _UNDERFLOW
            if self.largest is None:
                return np.square((1 + self.gamma) * (length + error))
            least = np.maximum((1 - self.gamma) * length - error, 0)
            return (
                self.largest * rows
                - np.square(np.where(np.isfinite(least), least, 0))
                + _UNDERFLOW**2
            )
