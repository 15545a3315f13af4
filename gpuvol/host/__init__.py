"""Dense kernels on host arrays: under the CPU backend, and for every backend's small work."""

# Deep in a chain of imports, Numba's can take 0.3 s longer: its calls then straddle the end of a
# chunk of CPython's frame stack, which is mapped and unmapped for each one.
import numba  # noqa: F401
