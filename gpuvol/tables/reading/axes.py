"""Tell an *axis*, such as a run of years or wavelengths, from numbers that were measured."""

import re
from collections.abc import Callable

import numpy as np

from gpuvol.runtime.arrays import Floats, Mask

_AXIS_NAME = re.compile(
    r"(?i)wave[ _-]?(length|number)|wellen(länge|zahl)|longueur d.onde|raman[ _]?shift"
    r"|(?<![^\W_])(lambda|λ|nm|[µμu]m|cm\^?[-−⁻][1¹]|1/cm|m/z|2[ -]?(theta|θ))(?![^\W_])"
)


def is_axis_name(text: str) -> bool:
    """Return whether a text names the axis of a spectrum or its unit, as "Wavelength (nm)" does."""
    return bool(_AXIS_NAME.search(text))


def is_axis(values: Floats, rows: Floats) -> bool:
    """Return whether (k,) values are plainly an axis, as the (n, k) rows of data are not."""
    # A few small numbers in even steps may be ranks or ratings.
    is_long = len(values) >= 20 or (len(values) >= 8 and values.min() >= 100)
    return bool(is_long and is_grid(values) and share_of_rows(rows, is_grid) < 0.05)


def is_grid(values: Floats) -> bool:
    """Return whether values run in even steps, or their inverses do, as wavenumbers' may."""
    if not is_monotonic(values):
        return False
    return _is_straight(values) or bool(values.min() > 0 and _is_straight(1 / values))


def _is_straight(values: Floats) -> bool:
    line = np.linspace(values[0], values[-1], len(values))
    # This allows for rounding. A short piece of a real spectrum can be nearly straight too.
    share_of_span = 0.005 if len(values) >= 50 else 0.001
    return bool(np.abs(values - line).max() <= share_of_span * np.ptp(values))


def is_far_off(values: Floats, rows: Floats) -> Mask:
    """Return which of (k,) values lie three ranges or more outside the (n, k) rows."""
    low = np.fmin.reduce(rows)
    high = np.fmax.reduce(rows)
    return np.maximum(values - high, low - values) > 3 * (high - low)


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
