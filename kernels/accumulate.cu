// Turn a stack of matrices into running sums, in place.
//
// For k = 0, 1, ... in turn, matrix k gains bases[base_of[k]], or matrix k - 1 where base_of[k]
// is -1. `bases` may overlap `stack`.
//
// Grid:   enough blocks for one thread to each entry of a matrix.
// Block:  THREADS threads. Each takes its entry through the whole stack.
// Shared: none.
#include "common.cuh"

__global__ void __launch_bounds__(THREADS)
    accumulate(double* stack,  // (height, n_entries)
               int64 height, int64 n_entries,
               const double* bases,                  // (n_bases, n_entries)
               const int64* __restrict__ base_of) {  // (height)
  const int64 entry = global_thread();
  if (entry >= n_entries) return;
  for (int64 k = 0; k < height; ++k) {
    const bool adds_previous = base_of[k] < 0;
    const double* addend =
        adds_previous ? stack + (k - 1) * n_entries : bases + base_of[k] * n_entries;
    stack[k * n_entries + entry] += addend[entry];
  }
}
