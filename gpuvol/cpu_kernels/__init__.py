"""The CPU's compiled kernels, which read the rows of a host array. From the top down:

- `dense` cuts the rows into pieces, and gives each piece to a thread. Start there.
- `panels`, `wide_rows` and `sparse` compute the Gram matrix and leverages of one piece.
- `regvol` has RegVol's removals, and `clocks` the random numbers of every sampler.
- `trials` and `cores` have the loops of the sequential and forward samplers.
- `row_source` loads rows of any dtype, and `tiles` has the innermost loops. Both are written as
  LLVM vector code, with the help of `simd`.

`plain` does the work of `dense` and `regvol` in NumPy, for small problems. Only it and `clocks` can
be imported without waiting for Numba.

X is (n, d). A `basis` is a (d, r) matrix by which its rows are multiplied first, or None for r = d.
A `factor` is a matrix F for which ‖x · basis · F‖² is the leverage of the row x.

No kernel starts a thread, allocates or checks bounds. Each releases the GIL and runs on the thread
that calls it, with buffers that the caller supplies.
"""
