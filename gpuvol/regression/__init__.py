"""Fitting on the few labelled rows, on the host. Nothing here reads a pool."""
