"""The exact samplers, which reach a pool's rows only through `gpuvol.protocol`.

A *draw* is a set S of s rows of the (n, d) matrix X. Its *law* gives S a probability in proportion
to det(X_SᵀX_S + the regularizer). "The paper" is Dereziński and Warmuth's.

A draw goes from a `problem`, through the first pass in `prepare`, to the method that `plan` picks.
Each method is in the module of its name:

- `regvol` and `sequential` are the paper's two loops, which remove rows one at a time.
- `fastregvol` makes the same trials as `sequential`, in batches.
- `forward` adds rows instead, and is only for λ = 0.

The methods share `bundles` and `elimination` for many columns, `dual` for the last removals, and
`leverages` for proposals. `order` arranges a finished draw so that each prefix is a draw too,
and `narrow` shrinks a problem that has more columns than rows.

Throughout, a row is *alive* until it is removed, S is the set of rows alive, Z is the inverse of
their Gram matrix plus the regularizer, and h = 1 − xᵀZx is one minus the leverage of the row x.
A *trial* picks a row and removes it, or in `forward` adds it, with some probability. A *root* of G
is any R with RᵀR = G, but `root_of_z` is the transpose of one. `report` is told each gain in
progress, where a whole draw counts 1.
"""
