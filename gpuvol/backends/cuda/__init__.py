"""The CUDA backend: `gpuvol.protocol` for rows in GPU memory, by cuBLAS and our own kernels.

- `block`, `algebra`, `batches` and `removals` implement the protocol's classes of those names.
- `pool_builders` makes a `Pool` from a device array, or from host rows.
- `launch` and `launch_regvol` call the kernels in kernels/, whose text `sources` reads.
- `products` chooses between those kernels and cuBLAS.
- `device` moves arrays and keeps track of memory.
- `probe` says whether a GPU works, and `costs` whether it is worth using.
- `advice` says what to install when none works.

Only `advice`, `costs`, `probe` and `sources` can be imported without CuPy.
"""
