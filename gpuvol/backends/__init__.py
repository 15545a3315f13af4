"""Where the rows live: the implementations of `gpuvol.protocol`.

`plain` implements a `Block` in a few lines of NumPy, so start there. `cpu` and `cuda` are the tuned
ones. The other modules make a `Pool` out of such blocks.
"""
