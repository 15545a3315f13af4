"""Random numbers as a function of key and counter, so no parallel layout can change them.

Each (key, stream) pair seeds a SplitMix64 sequence (Steele, Lea and Flood, 2014), read at
any index. kernels/random.cuh computes the same bits on a GPU.
"""

import numpy as np

from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.jit import compiled

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def new_keys(rng: np.random.Generator, count: int) -> Positions:
    return rng.integers(1 << 63, size=count, dtype=np.int64)


def new_key(rng: np.random.Generator) -> int:
    return int(new_keys(rng, 1)[0])


@compiled
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def uniform(key: int, stream: int, index: int) -> float:
    """A multiple of 2⁻⁵³ in [0, 1)."""
    seed = _mix(np.uint64(key) + np.uint64(stream) * _GOLDEN)
    return float(np.int64(_mix(seed + np.uint64(index) * _GOLDEN) >> np.uint64(11))) * 2.0**-53
