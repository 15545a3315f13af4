"""Tools that only the tests use.

- `laws` computes the exact law of small cases, and `clock_reference` runs the clocks plainly.
- `stand_in` runs the CUDA backend with no GPU. It swaps CuPy for `strict_cupy`, whose kernels
  `harness` compiles for the CPU against cuda_on_cpu.h.
- `nvrtc` compiles the kernels for real GPUs, and `devices` finds out whether there is one.
- `clusters` starts Dask workers.
"""
