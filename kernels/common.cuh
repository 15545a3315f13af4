// Types and constants for every kernel. No headers are included, so NVRTC needs no toolkit.
#pragma once

using int64 = long long;
using uint64 = unsigned long long;

constexpr int THREADS = 128;  // in every block; gpuvol/backends/cuda/launch.py agrees
constexpr int WARP = 32;
[[maybe_unused]] constexpr double H_MIN = 1e-8;  // as in gpuvol/runtime/clocks.py

// The caller's matrix as it is stored. Strides count elements, and may be negative.
template <typename T>
struct Matrix {
  const T* __restrict__ data;
  int64 row_stride, column_stride;
  int n_columns;

  __device__ T operator()(int64 row, int column) const {
    return data[row * row_stride + column * column_stride];
  }
};

__device__ inline int64 global_thread() { return int64(blockIdx.x) * THREADS + threadIdx.x; }

// The sum over a warp, in every lane. The order is fixed, so results repeat exactly.
__device__ inline double warp_sum(double value) {
#pragma unroll
  for (int span = WARP / 2; span > 0; span /= 2) value += __shfl_xor_sync(~0u, value, span);
  return value;
}
