"""Phrases that messages share."""

from collections.abc import Sequence
from typing import SupportsInt

ROWS_CHANGED = "X changed after the sampler was built; build a new sampler"


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def some_of(items: Sequence[object], most: int = 4) -> str:
    shown = ", ".join(repr(item[:40] if isinstance(item, str) else item) for item in items[:most])
    return shown + f" and {len(items) - most:,} more" * (len(items) > most)
