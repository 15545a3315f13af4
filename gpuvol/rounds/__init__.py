"""Rounds of labelling on one pool: choose rows, take in their labels, and fit.

Start at `campaign`, which is made from `options`. It opens and encodes the pool with `pool`, and
reads costs, groups and strata with `limits`. Labels come and go through `labelling`, and stay in
the `ledger`. `fit` makes a model, and `report` describes it. Nothing here prints: messages go to a
`journal`.

A *row* is a position in the pool's table. A *line* is a position in its design matrix, which is the
same unless rows with blanks were dropped. A *bound* is a censored label, such as >10. A *piece* is
a run of a table's rows that fits in memory.
"""
