// An upper bound on each row's leverage, from float32 arithmetic. gpuvol/host/single.py has the
// proof. Workstation GPUs run float32 up to 64 times as fast as float64.
#include "tile.cuh"

template <typename T>
struct Scaled : Matrix<T> {
  const T* __restrict__ scales;

  __device__ float operator()(int64 row, int column) const {
    return float(Matrix<T>::operator()(row, column) * scales[column]);
  }
};

// For rows[0] to rows[n_rows - 1], or if not has_rows, for the first n_rows.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
    bounds(const T* data, int64 row_stride, int64 column_stride, int n_columns,
           const int64* __restrict__ rows, int has_rows, int64 n_rows, const T* __restrict__ scales,
           const float* __restrict__ factor, int order, int triangular, double gamma, double margin,
           double* __restrict__ out) {
  constexpr double TINY = 1e-12;
  const Scaled<T> X{{data, row_stride, column_stride, n_columns}, scales};
  const int64 first = int64(blockIdx.x) * THREADS;
  const auto row_of = [=](int r) {
    return first + r >= n_rows ? -1 : has_rows ? rows[first + r] : first + r;
  };
  float length;
  const float product = tile_leverage(X, row_of, factor, order, triangular, &length);
  const double error = (1 + gamma) * margin * sqrt(double(length)) + TINY;
  const double root = (1 + gamma) * (sqrt(double(product)) + error);
  if (global_thread() < n_rows) out[global_thread()] = root * root;
}
