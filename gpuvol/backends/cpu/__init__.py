"""Rows in host memory, worked on by Numba kernels."""
