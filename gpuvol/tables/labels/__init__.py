"""Matching labels: the file that goes out, and the rows that it lists when it comes back."""
