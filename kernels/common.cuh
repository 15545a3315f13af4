// Types, constants and small functions for every kernel.
//
// No system header is included, so NVRTC needs no toolkit. The launchers are in
// gpuvol/backends/cuda/launch.py. Every array but X is contiguous and in C order, and a comment
// such as (n_rows, order) gives its shape. No kernel uses dynamic shared memory.
//
// THREADS, GRAM_TILE and MOMENT_FIELDS come from gpuvol/backends/cuda/sources.py, which puts them
// before each kernel.
//
// gpuvol/protocol.py explains the terms, such as factor, basis, order, tick, level and odds. Here a
// block is always a thread block.
#pragma once

using int64 = long long;
using uint64 = unsigned long long;

constexpr int WARP = 32;
[[maybe_unused]] constexpr int WARPS = THREADS / WARP;
[[maybe_unused]] constexpr unsigned ALL_LANES = ~0u;
[[maybe_unused]] constexpr int64 NO_ROW = -1;

// A weight h = 1 - leverage this small counts as zero. gpuvol/cpu_kernels/clocks.py must agree.
[[maybe_unused]] constexpr double H_MIN = 1e-8;

// Widen an IEEE float16, which has a sign, 5 bits of exponent and 10 of fraction.
__device__ inline float from_half(unsigned short bits) {
  const bool is_negative = bits >> 15;
  const unsigned exponent = (bits >> 10) & 31;
  const unsigned fraction = bits & 1023;
  // The exponent's bias goes from 15 to 127. All ones, for infinity and NaN, stay all ones.
  const unsigned wide_exponent = exponent == 31 ? 255 : exponent + 112;
  const float if_normal = __uint_as_float((wide_exponent << 23) | (fraction << 13));
  // An exponent of zero marks a subnormal number, which counts units of 2^-24.
  const float magnitude = exponent ? if_normal : fraction * 0x1p-24f;
  return is_negative ? -magnitude : magnitude;
}

// The matrix X: the caller's float16, float32 or float64 array as it is stored, read as T.
template <typename T>
struct Matrix {
  const void* __restrict__ data;
  int64 row_stride, column_stride;  // These count elements, and may be negative.
  int n_columns, item_bytes;

  // If not null, row i of X is the stored row kept[i]. This is unrelated to a draw's `keep`.
  const int64* __restrict__ kept;

  // If not null, X is standardized as in gpuvol/linalg/moments.py, and T must be double. Column 0
  // is all ones, and NaN reads as 0. Each later column has three numbers here: the stored column
  // that it comes from, a mean to subtract, and a multiplier.
  const double* __restrict__ scaling;

  // Read an entry of a stored column, with no standardizing.
  __device__ T stored(int64 row, int column) const {
    const int64 stored_row = kept ? kept[row] : row;
    const int64 offset = stored_row * row_stride + column * column_stride;
    if (sizeof(T) == 8 && item_bytes == 8) return static_cast<const T*>(data)[offset];
    if (item_bytes == 4) return static_cast<const float*>(data)[offset];
    return from_half(static_cast<const unsigned short*>(data)[offset]);
  }

  __device__ T operator()(int64 row, int column) const {
    if (sizeof(T) == 4 || !scaling) return stored(row, column);
    if (column == 0) return 1;
    const double* triple = scaling + 3 * (column - 1);
    const double value = stored(row, int(triple[0]));
    const bool is_number = value == value;
    return is_number ? (value - triple[1]) * triple[2] : 0;
  }
};

// A kernel takes X as MATRIX_PARAMETERS, and puts it together as Matrix<T>{MATRIX_FIELDS}.
#define MATRIX_PARAMETERS                                                                 \
  const void *data, int64 row_stride, int64 column_stride, int n_columns, int item_bytes, \
      const int64 *kept, const double *scaling
#define MATRIX_FIELDS data, row_stride, column_stride, n_columns, item_bytes, kept, scaling

// Return the last k for which edges[k] <= value, by bisection. The edges must be sorted.
template <typename Value>
__device__ int find_interval(const Value* edges, int n_edges, Value value) {
  int low = 0;
  int high = n_edges;
  while (high - low > 1) {
    const int middle = (low + high) / 2;
    if (edges[middle] <= value) {
      low = middle;
    } else {
      high = middle;
    }
  }
  return low;
}

__device__ inline int64 global_thread() { return int64(blockIdx.x) * THREADS + threadIdx.x; }

// Return the sum over a warp, in every lane. The order is fixed, so results repeat exactly.
__device__ inline double warp_sum(double value) {
#pragma unroll
  for (int span = WARP / 2; span > 0; span /= 2) value += __shfl_xor_sync(ALL_LANES, value, span);
  return value;
}
