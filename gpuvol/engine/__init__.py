"""The CPU's compiled kernels, which read the rows of a host array. Start at `matrix`."""
