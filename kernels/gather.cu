// Copy chosen rows into a dense float64 matrix, for cuBLAS or for the host.
#include "common.cuh"

template <typename T>
__global__ void __launch_bounds__(THREADS)
    gather(const T* data, int64 row_stride, int64 column_stride, int n_columns,
           const int64* __restrict__ rows, int64 n_rows, double* __restrict__ out) {
  const Matrix<T> X{data, row_stride, column_stride, n_columns};
  const int64 stride = int64(gridDim.x) * THREADS;
  for (int64 index = global_thread(); index < n_rows * n_columns; index += stride) {
    out[index] = X(rows[index / n_columns], int(index % n_columns));
  }
}
