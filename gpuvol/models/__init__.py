"""From labels to predictions.

`features` presents a pool as standardized columns, and `geometry` says how each kind of column
enters a prior. `model` fits one target, with `bayesian_ridge`, `gaussian_process` or
`least_squares`, and `assessment` says how far to trust the result. `predictions` applies models to
a whole pool, and `model_file` stores them.

Unless a docstring says otherwise, `rows` is a matrix of shape (n, p) that holds standardized
columns and no intercept, and `labels` has shape (n,).
"""
