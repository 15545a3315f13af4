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

// Each run of rows has its own scales, factor and margin.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
    bounds(MATRIX_PARAMETERS, const int64* rows, const int64* ends, const int64* blocks, int n_runs,
           const T* __restrict__ scales, const float* __restrict__ factors, int order,
           int triangular, double gamma, const double* __restrict__ margins,
           double* __restrict__ out) {
  constexpr double TINY = 1e-12;
  const Tile tile(rows, ends, blocks, n_runs);
  const Scaled<T> X{{MATRIX_FIELDS}, scales + tile.run * n_columns};
  const float* factor = factors + int64(tile.run) * n_columns * order;
  float length;
  const float product = tile_leverage(X, tile, factor, order, triangular, &length);
  const double error = (1 + gamma) * margins[tile.run] * sqrt(double(length)) + TINY;
  const double root = (1 + gamma) * (sqrt(double(product)) + error);
  if (tile(threadIdx.x) >= 0) out[tile.first + threadIdx.x - ends[0]] = root * root;
}
