"""FastRegVol in batches, with exactly the law of the loop in `gpuvol.sampling.sequential`.

Start with `draw`, which has the algorithm. Its steps are `schedule`, `sweep` and `settle`.

These words are used throughout:

- Each row has a Poisson *clock*, and is tried at each of its *ticks*.
- A *level* is exp(−time). Levels fall from 1 towards 0, so a higher level is earlier.
- The *horizon* is the level at which the clocks stop.
- A draw *hands over* when ordinary trials, with no clocks, go on from the rows alive there.
- A *batch* is the rows whose first ticks fall between two levels, its *edges*.
- A *stage* is a few consecutive batches that share one upper bound on leverage.
- A *factor* is an F with F Fᵀ = G⁻¹ for a Gram matrix G, so that ‖x F‖² is a leverage against G.
- A row is *unticked* until its first tick, and so is surely alive.
- A *suspect* is a row that might survive its first tick.
- A tick is *fatal* if it removes its row, and *open* while that is not yet decided.
- A tick's *odds* are u / (1 − u), for its uniform random number u. The row survives if its leverage
  is at least u, or equally, if its leverage against the other rows alive is at least the odds.
"""
