"""From labels to predictions.

`features` presents a pool as standardized columns, `geometry` says how each kind of column enters
a prior, and `spectra` how a spectrum may be preprocessed. `fitting` fits one target's `model`, with
`bayesian_ridge`, `gaussian_process` or `least_squares`. From held-out labels, `claims` measures its
error and the pool's mean, and `assessment` has the other checks. `predictions` applies models to a
whole pool, and `model_file` stores them.

Unless a docstring says otherwise, `rows` is a matrix of shape (n, p) that holds standardized
columns and no intercept, and `labels` has shape (n,).
"""
