"""Small dense work, on matrices of about d × d, that every backend leaves to the host."""

# Deep in a chain of imports, Numba's can take 0.3 s longer: its calls then straddle the end of a
# chunk of CPython's frame stack, which is mapped and unmapped for each one.
import numba  # noqa: F401
