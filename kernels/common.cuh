// Types, constants and small functions for every kernel.
//
// No system header is included, so NVRTC needs no toolkit. The launchers are in
// gpuvol/backends/cuda/launch*.py. Every array but X is contiguous and in C order, and a comment
// such as (n_rows, order) gives its shape. No kernel uses dynamic shared memory.
//
// THREADS, WARP, GRAM_TILE and MOMENT_FIELDS come from gpuvol/backends/cuda/sources.py, which puts
// them before each kernel.
//
// gpuvol/protocol.py explains the terms, such as factor, basis, order, tick, level and odds. Here a
// block is always a thread block.
#pragma once

using int64 = long long;
using uint64 = unsigned long long;

[[maybe_unused]] constexpr int WARPS = THREADS / WARP;
[[maybe_unused]] constexpr unsigned ALL_LANES = ~0u;
[[maybe_unused]] constexpr int64 NO_ROW = -1;

// A weight h = 1 - leverage this small counts as zero. gpuvol/cpu_kernels/clocks.py must agree.
[[maybe_unused]] constexpr double H_MIN = 1e-8;

// An IEEE float16, which has a sign, 5 bits of exponent and 10 of fraction.
using Half = unsigned short;

// Turn a stored entry into a type that has arithmetic.
__device__ inline double widen(double value) { return value; }
__device__ inline float widen(float value) { return value; }
__device__ inline float widen(Half bits) {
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

// The offset of a row or a column that is not to be read. A real offset may be negative.
constexpr int64 NOWHERE = -(1ll << 62);

// The matrix X: the caller's float16, float32 or float64 array as it is stored.
//
// A warp stops at the first use of a value that it has loaded, and not at the load. So a kernel
// that reads much of X does it in three steps, and has many loads in flight at once:
//
//   1. `row_offset` and `column_offset` say where entries are.
//   2. `fetch` starts a load. It needs no branch, as the type Stored is a template parameter.
//   3. `convert` turns what was fetched into entries of X, as late as possible.
struct Matrix {
  const void* __restrict__ data;
  int64 row_stride, column_stride;  // These count elements, and may be negative.
  int n_columns, item_bytes;

  // If not null, row i of X is the stored row kept[i]. This is unrelated to a draw's `keep`.
  const int64* __restrict__ kept;

  // If not null, X is standardized as in gpuvol/linalg/moments.py. Column 0 is all ones, and NaN
  // reads as 0. Each later column has three numbers here: the stored column that it comes from, a
  // mean to subtract, and a multiplier.
  const double* __restrict__ scaling;

  __device__ bool is_column_major() const { return row_stride == 1; }

  __device__ int64 row_offset(int64 row) const {
    if (row == NO_ROW) return NOWHERE;
    return (kept ? kept[row] : row) * row_stride;
  }

  __device__ int64 column_offset(int column) const {
    if (column >= n_columns) return NOWHERE;
    if (!scaling) return column * column_stride;
    if (column == 0) return NOWHERE;
    return int(scaling[3 * (column - 1)]) * column_stride;
  }

  // Load the stored entry at these offsets, or give zero if either is NOWHERE.
  template <typename Stored>
  __device__ Stored fetch(int64 row_at, int64 column_at) const {
    const bool exists = (row_at != NOWHERE) & (column_at != NOWHERE);
    return exists ? static_cast<const Stored*>(data)[row_at + column_at] : Stored(0);
  }

  // Turn what was fetched from one column into entries of X, times `scale`.
  //
  // A column past the last gives zeros. A row that was not read gives zeros only with no `scaling`.
  template <typename Stored, typename Real, int COUNT>
  __device__ void convert(const Stored (&fetched)[COUNT], int column, Real (&entries)[COUNT],
                          double scale = 1) const {
    if (!scaling || column >= n_columns) {
      using Wide = decltype(widen(fetched[0]));  // Narrow types need no float64 arithmetic.
#pragma unroll
      for (int k = 0; k < COUNT; ++k) entries[k] = widen(fetched[k]) * Wide(scale);
      return;
    }
    // Column 0 was fetched as zeros, and these two numbers make them ones.
    const double mean = column == 0 ? -1 : scaling[3 * (column - 1) + 1];
    const double multiplier = column == 0 ? 1 : scaling[3 * (column - 1) + 2];
#pragma unroll
    for (int k = 0; k < COUNT; ++k) {
      const double value = widen(fetched[k]);
      const bool is_number = value == value;
      entries[k] = is_number ? (value - mean) * multiplier * scale : 0;
    }
  }

  // Read one entry, of any stored type, and wait for it.
  __device__ double operator()(int64 row, int column) const {
    const int64 row_at = row_offset(row);
    const int64 column_at = column_offset(column);
    double fetched[1];
    if (item_bytes == 8) {
      fetched[0] = fetch<double>(row_at, column_at);
    } else if (item_bytes == 4) {
      fetched[0] = fetch<float>(row_at, column_at);
    } else {
      fetched[0] = widen(fetch<Half>(row_at, column_at));
    }
    double entry[1];
    convert(fetched, column, entry);
    return entry[0];
  }
};

// A kernel takes X as MATRIX_PARAMETERS, and puts it together as Matrix{MATRIX_FIELDS}.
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

__device__ inline int smaller(int a, int b) { return a < b ? a : b; }

__device__ inline int64 global_thread() { return int64(blockIdx.x) * THREADS + threadIdx.x; }

// Start a lane's loads of array[first], array[first + WARP] and so on. From `stop` on, give zeros.
template <int COUNT>
__device__ void load_along(const double* array, int first, int stop, double (&values)[COUNT]) {
#pragma unroll
  for (int k = 0; k < COUNT; ++k) values[k] = first + k * WARP < stop ? array[first + k * WARP] : 0;
}

// Return the sum over a warp, in every lane. The order is fixed, so results repeat exactly.
__device__ inline double warp_sum(double value) {
#pragma unroll
  for (int span = WARP / 2; span > 0; span /= 2) value += __shfl_xor_sync(ALL_LANES, value, span);
  return value;
}

// Return the sum over the block, in every thread. All threads must call.
__device__ inline double block_sum(double value) {
  __shared__ double warp_sums[WARPS];
  value = warp_sum(value);
  __syncthreads();  // Everyone has read the last sums.
  if (threadIdx.x % WARP == 0) warp_sums[threadIdx.x / WARP] = value;
  __syncthreads();  // Every warp has left its sum.
  double total = 0;
  for (int warp = 0; warp < WARPS; ++warp) total += warp_sums[warp];
  return total;
}
