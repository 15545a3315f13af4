"""Rows in GPU memory, worked on by cuBLAS and the kernels in kernels/.

Only `probe` and `sources` can be imported without CuPy. Nothing is factorized on the device,
where a bad matrix would go unnoticed: d × d summaries come back to the host for that.
"""
