// Types and constants for every kernel. No headers are included, so NVRTC needs no toolkit.
#pragma once

using int64 = long long;
using uint64 = unsigned long long;

constexpr int THREADS = 128;  // in every block; gpuvol/backends/cuda/launch.py agrees
constexpr int WARP = 32;
[[maybe_unused]] constexpr double H_MIN = 1e-8;  // as in gpuvol/runtime/clocks.py

__device__ inline float from_half(unsigned short bits) {
  const unsigned exponent = bits >> 10 & 31, fraction = bits & 1023;
  const unsigned wide = (exponent == 31 ? 255 : exponent + 112) << 23 | fraction << 13;
  const float size = exponent ? __uint_as_float(wide) : fraction * 0x1p-24f;
  return bits >> 15 ? -size : size;
}

// The caller's matrix as it is stored, read as T. Strides count elements, and may be negative.
template <typename T>
struct Matrix {
  const void* __restrict__ data;
  int64 row_stride, column_stride;
  int n_columns, item_bytes;
  const int64* __restrict__ kept;  // the stored row that each row is; null if they are the same
  // Null, or for each column, the stored one that it comes from, a mean and a factor. Then column
  // 0 is all ones and NaN reads as 0, as in gpuvol/runtime/moments.py. Only if T is double.
  const double* __restrict__ scaling;

  __device__ T stored(int64 row, int column) const {
    const int64 place = (kept ? kept[row] : row) * row_stride + column * column_stride;
    if (sizeof(T) == 8 && item_bytes == 8) return static_cast<const T*>(data)[place];
    if (item_bytes == 4) return static_cast<const float*>(data)[place];
    return from_half(static_cast<const unsigned short*>(data)[place]);
  }

  __device__ T operator()(int64 row, int column) const {
    if (sizeof(T) == 4 || !scaling) return stored(row, column);
    if (column == 0) return 1;
    const double* own = scaling + 3 * (column - 1);
    const double value = stored(row, int(own[0]));
    return value == value ? (value - own[1]) * own[2] : 0;
  }
};

// How a kernel takes a Matrix, and makes it.
#define MATRIX_PARAMETERS                                                                  \
  const void *data, int64 row_stride, int64 column_stride, int n_columns, int item_bytes, \
      const int64 *kept, const double *scaling
#define MATRIX_FIELDS data, row_stride, column_stride, n_columns, item_bytes, kept, scaling

// The last place whose edge is not above the value.
template <typename Value>
__device__ int place_among(const Value* edges, int n_edges, Value value) {
  int low = 0, high = n_edges;
  while (high - low > 1) {
    const int middle = (low + high) / 2;
    (edges[middle] <= value ? low : high) = middle;
  }
  return low;
}

__device__ inline int64 global_thread() { return int64(blockIdx.x) * THREADS + threadIdx.x; }

// The sum over a warp, in every lane. The order is fixed, so results repeat exactly.
__device__ inline double warp_sum(double value) {
#pragma unroll
  for (int span = WARP / 2; span > 0; span /= 2) value += __shfl_xor_sync(~0u, value, span);
  return value;
}
