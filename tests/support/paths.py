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
