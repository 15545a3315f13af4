// Copy chosen rows into a dense float64 matrix, for cuBLAS or for the host.
#include "common.cuh"

template <typename T>
__global__ void __launch_bounds__(THREADS)
    gather(MATRIX_PARAMETERS,
           const int64* __restrict__ rows, int64 n_rows, double* __restrict__ out) {
  const Matrix<T> X{MATRIX_FIELDS};
  const int64 stride = int64(gridDim.x) * THREADS;
  for (int64 index = global_thread(); index < n_rows * n_columns; index += stride) {
    out[index] = X(rows[index / n_columns], int(index % n_columns));
  }
}
