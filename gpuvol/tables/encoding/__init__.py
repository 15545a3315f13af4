"""Encode columns: decide which become features, and turn those into numbers.

Start at `decisions`, which gives each column one of the `encoders` or leaves it out. `new_rows`
reads another table for the same encoders.
"""
