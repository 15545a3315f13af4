// Compute the quadratic forms that bound the leverage at each tick of a round of FastRegVol.
//
// Within a window of time, the Gram matrix stays between a low and a high matrix. For a ticking row
// x and z = inverse(low) x, this gives x.z, z.high.z and z.low.z. The last is a check. cuSOLVER has
// factored the low matrix, and says nothing when that fails, but then z.low.z differs from x.z.
//
// Grid:   one block for each tick.
// Block:  THREADS threads, which share the triangular solves and the sums.
// Shared: 32 bytes, static. The vectors are in global memory.
#include "common.cuh"

__device__ double dot(const double* left, const double* right, int d) {
  double sum = 0;
  for (int j = 0; j < d; ++j) sum += left[j] * right[j];
  return sum;
}

// Return this thread's share of z.matrix.z, from the upper triangle of a symmetric matrix.
__device__ double share_of_form(const double* matrix, const double* z, int d) {
  double sum = 0;
  for (int i = 0; i < d; ++i) {
    double row_sum = 0;
    for (int j = i + threadIdx.x; j < d; j += THREADS) {
      const int multiplicity = j > i ? 2 : 1;
      row_sum += multiplicity * matrix[int64(i) * d + j] * z[j];
    }
    sum += row_sum * z[i];
  }
  return sum;
}

// Solve L L' z = x for z, where L' is the transpose of the lower triangular L, and y is scratch.
// All threads must call.
__device__ void cholesky_solve(const double* L, const double* x, int d, double* y, double* z) {
  const int thread = threadIdx.x;

  // Solve L y = x. Meanwhile z holds what is left of x.
  for (int j = thread; j < d; j += THREADS) z[j] = x[j];
  for (int j = 0; j < d; ++j) {
    __syncthreads();  // z[j] is final.
    const double entry = z[j] / L[int64(j) * d + j];
    if (thread == 0) y[j] = entry;
    for (int i = j + 1 + thread; i < d; i += THREADS) z[i] -= L[int64(i) * d + j] * entry;
  }

  // Solve L' z = y.
  for (int j = d - 1; j >= 0; --j) {
    __syncthreads();  // y[j] is final.
    const double entry = y[j] / L[int64(j) * d + j];
    if (thread == 0) z[j] = entry;
    for (int i = thread; i < j; i += THREADS) y[i] -= L[int64(j) * d + i] * entry;
  }
  __syncthreads();  // z is complete.
}

// The high matrix of window w is stack[high[w]] plus the Gram matrix of the rows in possible[w].
// That window has the ticks from ends[w] up to ends[w + 1].
__global__ void __launch_bounds__(THREADS)
    forms(const double* rows,  // (n_rows, d)
          int64 n_rows, int d,
          const double* lows,       // (n_windows, d, d)
          const double* low_roots,  // (n_windows, d, d), their lower Cholesky factors
          const double* stack,      // (height, d, d)
          const int64* high,        // (n_windows)
          const bool* possible,     // (n_windows, n_rows)
          const int64* ticking,     // (n_ticks), the row of each tick
          const int64* ends,        // (n_windows + 1)
          int n_windows,
          double* scratch,  // (n_ticks, 2, d)
          double* out) {    // (n_ticks, 3)
  const int64 tick = blockIdx.x;
  const int64 window = find_interval(ends, n_windows, tick);
  const int64 n_entries = int64(d) * d;
  const double* x = rows + ticking[tick] * d;
  double* z = scratch + 2 * tick * d;
  double* y = z + d;

  cholesky_solve(low_roots + window * n_entries, x, d, y, z);

  double high_share = share_of_form(stack + high[window] * n_entries, z, d);
  for (int64 row = threadIdx.x; row < n_rows; row += THREADS) {
    const double overlap = possible[window * n_rows + row] ? dot(rows + row * d, z, d) : 0;
    high_share += overlap * overlap;
  }
  const double high_form = block_sum(high_share);
  const double low_form = block_sum(share_of_form(lows + window * n_entries, z, d));

  if (threadIdx.x == 0) {
    out[3 * tick] = dot(x, z, d);
    out[3 * tick + 1] = high_form;
    out[3 * tick + 2] = low_form;
  }
}
