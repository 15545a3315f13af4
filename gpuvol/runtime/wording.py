"""Phrases that messages share."""

from collections.abc import Sequence
from typing import SupportsInt

ROWS_CHANGED = "X changed after the sampler was built; build a new sampler"

_MAX_QUOTED_LENGTH = 40  # Longer text is cut, so that one cell cannot fill a message.


def counted(count: SupportsInt, noun: str) -> str:
    """Put a count before a noun, as in "1 row" and "1,200 rows"."""
    number = int(count)
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def some_of(items: Sequence[object], most: int = 4) -> str:
    """List the first few items and count the rest, as in "'a', 'b' and 3 more"."""
    listed = ", ".join(_quoted(item) for item in items[:most])
    if len(items) > most:
        return f"{listed} and {len(items) - most:,} more"
    return listed


def _quoted(item: object) -> str:
    if isinstance(item, str):
        return repr(item[:_MAX_QUOTED_LENGTH])
    return repr(item)
