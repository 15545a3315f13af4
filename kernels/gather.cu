// Copy the listed rows of X into a dense float64 matrix, for cuBLAS or for the host.
//
// Grid:   any number of blocks, which stride over the entries of `out`.
// Block:  THREADS threads.
// Shared: none.
#include "common.cuh"

__global__ void __launch_bounds__(THREADS)
    gather(MATRIX_PARAMETERS,
           const int64* __restrict__ rows,  // (n_rows)
           int64 n_rows,
           double* __restrict__ out) {  // (n_rows, n_columns)
  const Matrix X{MATRIX_FIELDS};
  const int64 stride = int64(gridDim.x) * THREADS;
  for (int64 index = global_thread(); index < n_rows * n_columns; index += stride) {
    out[index] = X(rows[index / n_columns], int(index % n_columns));
  }
}
