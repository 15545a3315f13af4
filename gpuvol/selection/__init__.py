"""Which rows to label: an exact sample, a refined choice, or one under constraints.

Start at `choose`. `refined` is the greedy heuristic. Under `constraints`, `constrained` runs that
heuristic while `budget` keeps it within the limits. `scores` rates any choice of rows.
"""
