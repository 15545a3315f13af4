// Screen rows before `first_trials`: keep those whose first odds are not above the float32 bound on
// their leverage, which `bounds` has computed.
//
// Grid:   enough blocks for one thread to each listed row.
// Block:  THREADS threads.
// Shared: none.
#include "random.cuh"

__global__ void __launch_bounds__(THREADS)
    screen(const int64* __restrict__ rows,  // (n_rows)
           int64 n_rows,
           const double* __restrict__ bounds,  // (n_rows)
           int64 key,
           int64 start,                  // the position of row 0 in the pool
           bool* __restrict__ passed) {  // (n_rows)
  const int64 index = global_thread();
  if (index >= n_rows) return;
  // A bound that has overflowed is infinite or NaN, and so rules nothing out.
  const bool is_ruled_out = first_odds(key, start + rows[index]) > bounds[index];
  passed[index] = !is_ruled_out;
}
