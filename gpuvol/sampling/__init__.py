"""The samplers, which reach a pool's rows only through `gpuvol.protocol`.

Each method is in the file of its name. `regvol` and `sequential` are the paper's two loops, and
`plan` decides which method runs, and how the pool is read for it.
"""
