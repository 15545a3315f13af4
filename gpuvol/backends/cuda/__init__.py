"""Rows in GPU memory, worked on by cuBLAS and the kernels in kernels/.

Only `costs`, `probe` and `sources` can be imported without CuPy.
"""
