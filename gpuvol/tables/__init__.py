"""From a file or a frame to a design matrix, and back from a label file.

The steps are `files`, `cells` and `encoding`, which `design` runs in turn, and then `labels`.
"""
