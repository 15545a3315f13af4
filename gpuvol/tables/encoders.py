"""Pickles of format version 1 look for the encoders here. Nothing else may."""

from gpuvol.tables.encoding.encoders import OneHot, Standardized  # noqa: F401
