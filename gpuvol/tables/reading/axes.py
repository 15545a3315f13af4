"""Tell an *axis*, such as a run of years or wavelengths, from numbers that were measured."""

from collections.abc import Callable

import numpy as np

from gpuvol.runtime.arrays import Floats


def share_of_rows(rows: Floats, test: Callable[[Floats], bool]) -> float:
    return float(np.mean([test(row) for row in rows]))


def is_monotonic(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def is_evenly_spaced(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def are_years(values: Floats) -> bool:
    return bool(((values >= 1800) & (values <= 2100) & (values == np.floor(values))).all())
