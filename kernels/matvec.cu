// Multiply each of several vectors by its own matrix, or all of them by one.
//
// Grid:   enough blocks for one warp to each entry of `out`.
// Block:  THREADS threads. A warp's lanes lie along one row of a matrix.
// Shared: none.
#include "common.cuh"

constexpr int BATCH = 8;  // A lane has this many loads of the matrix in flight.

// With no count of blocks, the compiler would save registers by waiting for the loads in turn.
__global__ void __launch_bounds__(THREADS, 8)
    matvec(const double* __restrict__ matrices,  // (n_matrices, height, width)
           int64 n_matrices,                     // either 1 or n_vectors
           int64 height, int width,
           const double* __restrict__ vectors,  // (n_vectors, width)
           int64 n_vectors,
           double* __restrict__ out) {  // (n_vectors, height)
  const int64 entry = global_thread() / WARP;
  if (entry >= n_vectors * height) return;  // The whole warp leaves together.
  const double* row = matrices + entry % (n_matrices * height) * width;
  const double* vector = vectors + entry / height * width;

  double sum = 0;
  for (int first = threadIdx.x % WARP; first < width; first += BATCH * WARP) {
    double of_row[BATCH], of_vector[BATCH];
    load_along(row, first, width, of_row);
    load_along(vector, first, width, of_vector);
#pragma unroll
    for (int k = 0; k < BATCH; ++k) sum += of_row[k] * of_vector[k];
  }
  const double total = warp_sum(sum);
  if (threadIdx.x % WARP == 0) out[entry] = total;
}
