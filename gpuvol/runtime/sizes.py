"""The one rule for which problems are small, and so are left to plain NumPy.

A compiled kernel takes seconds to build, and a good part of one to load. On a small problem it then
saves only milliseconds. The rule looks at sizes alone, so the state of a cache cannot change a row.
"""

# A draw of this cost takes some tens of milliseconds in NumPy, by the slowest method that it gets.
MAX_SMALL_COST: float = 1 << 19

# Costs are counted in entries of X. These two stand for the steps that Python takes one at a time.
_COST_PER_DRAW = 1 << 15
_COST_PER_GRAM_ENTRY = 32


def is_small(n_rows: int, n_columns: int, n_draws: int = 1) -> bool:
    """Say whether so many draws, each of which reads so many rows, need no compiled kernel."""
    cost_of_draw = n_rows * n_columns + _COST_PER_GRAM_ENTRY * n_columns**2 + _COST_PER_DRAW
    return n_draws * cost_of_draw <= MAX_SMALL_COST
