"""Rows in host memory, worked on by the kernels in `gpuvol.engine`."""
