"""Send problems of every size down the plain path or the compiled one."""

from math import inf
from unittest.mock import patch

from gpuvol.runtime import sizes

_LIMITS = {"compiled": -1, "plain": inf, "by size": sizes.MAX_SMALL_COST}

# A new process takes the compiled path after these lines.
COMPILED_PRELUDE = "from gpuvol.runtime import sizes\nsizes.MAX_SMALL_COST = -1\n"


def on_path(name):
    """Return a context in which problems take the "compiled" or "plain" path, or go "by size"."""
    return patch.object(sizes, "MAX_SMALL_COST", _LIMITS[name])


def prefer_narrow_factors(monkeypatch):
    """Have the CPU's bounds come from a single eigenvector, wherever the rank is 2 or more."""

    from gpuvol.linalg.float32_bounds import Bound, Float32Factor, _Spectrum

    def cheapest(bound):
        if bound.factor.shape[1] < 2:
            return Float32Factor.of(bound.factor)
        return _Spectrum(bound.factor).narrow_factor(1)

    monkeypatch.setattr(Bound, "cheapest", property(cheapest))
    monkeypatch.setattr("gpuvol.cpu_kernels.dense._NARROW_FACTOR_FROM", 1)


def allow_float32_sums(monkeypatch):
    """Let pools of a few dozen rows and a few columns be summed in float32, on any backend."""
    monkeypatch.setattr("gpuvol.sampling.float32.MIN_WORK", 0)
    monkeypatch.setattr("gpuvol.sampling.float32._MIN_PILOT_ROWS", 64)
    monkeypatch.setattr("gpuvol.sampling.float32._MIN_ROWS_PER_PILOT_ROW", 1)
    monkeypatch.setattr("gpuvol.sampling.roots._FEW_IN_FLOAT32", 1)
    monkeypatch.setattr("gpuvol.sampling.roots._FEW_IN_FLOAT64", 1)
    monkeypatch.setattr("gpuvol.cpu_kernels.dense._FLOAT32_FROM", 1)
