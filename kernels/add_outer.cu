// Add to each of several matrices the outer product of its own vector with itself.
//
// Grid:   enough blocks for one warp to each row of each matrix.
// Block:  THREADS threads. A warp's lanes lie along its row.
// Shared: none.
#include "common.cuh"

constexpr int BATCH = 8;  // A lane has this many loads of the matrix in flight.

// With no count of blocks, the compiler would save registers by waiting for the loads in turn.
__global__ void __launch_bounds__(THREADS, 8)
    add_outer(double* __restrict__ matrices,  // (n_matrices, order, order)
              int64 n_matrices, int order,
              const double* __restrict__ vectors) {  // (n_matrices, order)
  const int64 entry = global_thread() / WARP;        // This counts the entries of `vectors`.
  if (entry >= n_matrices * order) return;
  double* row = matrices + entry * order;
  const double* vector = vectors + entry / order * order;
  const double multiple = vectors[entry];

  for (int first = threadIdx.x % WARP; first < order; first += BATCH * WARP) {
    double of_row[BATCH], of_vector[BATCH];
    load_along(row, first, order, of_row);
    load_along(vector, first, order, of_vector);
#pragma unroll
    for (int k = 0; k < BATCH; ++k) {
      const int j = first + k * WARP;
      if (j < order) row[j] = of_row[k] + multiple * of_vector[k];
    }
  }
}
