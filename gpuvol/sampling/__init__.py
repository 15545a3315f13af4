"""The samplers, which reach a pool's rows only through `gpuvol.protocol`.

`regvol` and `fastregvol` are the paper's two algorithms, and `batched` and `blocked` make them
fast. `plan` decides which one runs, and how the pool is read for it.
"""
