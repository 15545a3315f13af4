"""Choose rows and fit on their labels: the one core under the estimator and the commands."""
