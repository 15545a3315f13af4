"""Blocks of rows in host memory, worked on by the Numba kernels of `gpuvol.cpu_kernels`."""
