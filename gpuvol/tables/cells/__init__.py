"""Parsing cells: what a column holds, and its values. Start at `columns`."""
