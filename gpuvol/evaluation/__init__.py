"""The loss of a fit on few labels when all are known, plots of fits, and generated data."""
