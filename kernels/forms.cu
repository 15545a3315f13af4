// The quadratic forms that bound a tick's leverage, a block for each tick of a round.
//
// cuSOLVER has factored each window's low matrix, and says nothing when that fails. So besides
// x.z with z = inverse(low) x, and z.high.z, this gives z.low.z, which must equal the first.
#include "common.cuh"

// In every thread. All threads must call.
__device__ double block_sum(double value) {
  __shared__ double sums[THREADS / WARP];
  value = warp_sum(value);
  __syncthreads();  // everyone has read the last sums
  if (threadIdx.x % WARP == 0) sums[threadIdx.x / WARP] = value;
  __syncthreads();  // every warp has left its sum
  value = 0;
  for (int warp = 0; warp < THREADS / WARP; ++warp) value += sums[warp];
  return value;
}

__device__ double dot(const double* left, const double* right, int d) {
  double sum = 0;
  for (int j = 0; j < d; ++j) sum += left[j] * right[j];
  return sum;
}

// This thread's share of z.matrix.z, for a symmetric matrix.
__device__ double share_of_form(const double* matrix, const double* z, int d) {
  double sum = 0;
  for (int i = 0; i < d; ++i) {
    double line = 0;
    for (int j = i + threadIdx.x; j < d; j += THREADS) {
      line += (j > i ? 2 : 1) * matrix[int64(i) * d + j] * z[j];
    }
    sum += line * z[i];
  }
  return sum;
}

// `roots` are lower triangular. `work` has 2d numbers for each tick, and `out` has 3.
__global__ void __launch_bounds__(THREADS)
    forms(const double* rows, int64 n_rows, int d, const double* lows, const double* roots,
          const double* stack, const int64* high, const bool* possible, const int64* ticking,
          const int64* ends, int n_windows, double* work, double* out) {
  const int64 tick = blockIdx.x, window = place_among(ends, n_windows, tick), size = int64(d) * d;
  const double *x = rows + ticking[tick] * d, *root = roots + window * size;
  double *z = work + 2 * tick * d, *y = z + d;
  const int thread = threadIdx.x;

  for (int j = thread; j < d; j += THREADS) z[j] = x[j];
  for (int j = 0; j < d; ++j) {  // y = inverse(root) x, with z for what is left of x
    __syncthreads();  // z[j] is final
    const double entry = z[j] / root[int64(j) * d + j];
    if (thread == 0) y[j] = entry;
    for (int i = j + 1 + thread; i < d; i += THREADS) z[i] -= root[int64(i) * d + j] * entry;
  }
  for (int j = d - 1; j >= 0; --j) {  // and back, through the transpose
    __syncthreads();  // y[j] is final
    const double entry = y[j] / root[int64(j) * d + j];
    if (thread == 0) z[j] = entry;
    for (int i = thread; i < j; i += THREADS) y[i] -= root[int64(j) * d + i] * entry;
  }
  __syncthreads();  // z is complete

  double curvature = share_of_form(stack + high[window] * size, z, d);
  for (int64 row = thread; row < n_rows; row += THREADS) {
    const double overlap = possible[window * n_rows + row] ? dot(rows + row * d, z, d) : 0;
    curvature += overlap * overlap;
  }
  curvature = block_sum(curvature);
  const double again = block_sum(share_of_form(lows + window * size, z, d));
  if (thread == 0) out[3 * tick] = dot(x, z, d), out[3 * tick + 1] = curvature;
  if (thread == 0) out[3 * tick + 2] = again;
}
