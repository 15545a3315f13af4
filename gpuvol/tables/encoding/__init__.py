"""Encoding columns: which become features, and how. Start at `verdicts`."""
