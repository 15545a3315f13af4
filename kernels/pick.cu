// RegVol's pick: remove row i with probability proportional to h[i], set v = Z x / sqrt(h[i]),
// and add v v' to Z. One block serves one draw, and nothing goes back to the host.
#include "random.cuh"

struct Found {
  int64 index;  // -1 if every weight is zero
  double rest;  // of the target, within that weight
};

// Where the running sum passes `target`. Rounding may overshoot, but never onto a zero weight.
__device__ inline Found scan(const double* weights, int64 first, int64 stop, double target) {
  Found found{-1, target};
#pragma unroll 4
  for (int64 index = first; index < stop; ++index) {
    if (weights[index] > 0) {
      found.index = index;
      if (found.rest < weights[index]) break;
      found.rest -= weights[index];
    }
  }
  return found;
}

// The sum over the block, in every thread. A barrier must come between two calls.
__device__ inline double block_sum(double value) {
  __shared__ double warp_sums[THREADS / WARP];
  value = warp_sum(value);
  if (threadIdx.x % WARP == 0) warp_sums[threadIdx.x / WARP] = value;
  __syncthreads();  // every warp has left its sum
  double total = 0;
  for (int warp = 0; warp < THREADS / WARP; ++warp) total += warp_sums[warp];
  return total;
}

// Take a row out of h and its sums, by descending from shares of the sums to one entry of h.
__device__ inline int64 take_row(double* h, int64 n_rows, double* sums, double u) {
  __shared__ double shares[THREADS];
  __shared__ int64 taken;
  const int64 n_sums = (n_rows + THREADS - 1) / THREADS, each = (n_sums + THREADS - 1) / THREADS;
  const auto at_most = [](int64 value, int64 limit) { return value < limit ? value : limit; };

  double share = 0;
  for (int64 s = threadIdx.x * each; s < at_most((threadIdx.x + 1) * each, n_sums); ++s) {
    share += sums[s];
  }
  shares[threadIdx.x] = share;
  __syncthreads();  // the shares are summed
  if (threadIdx.x == 0) {
    double total = 0;
#pragma unroll 8
    for (int thread = 0; thread < THREADS; ++thread) total += shares[thread];
    Found found = scan(shares, 0, THREADS, u * total);
    if (found.index >= 0) {
      found = scan(sums, found.index * each, at_most((found.index + 1) * each, n_sums), found.rest);
      const int64 first = found.index * THREADS, stop = at_most(first + THREADS, n_rows);
      found = scan(h, first, stop, found.rest);
      h[found.index] = 0;
      double left = 0;
      for (int64 row = first; row < stop; ++row) left += h[row];
      sums[first / THREADS] = left;
    }
    taken = found.index;
  }
  __syncthreads();  // the row is chosen
  return taken;
}

// Arrays from `keys` on have one line for each draw. `basis` is d by order, if has_basis.
// `work` has room for two vectors of that order, in global memory so that nothing limits d.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
    pick(const T* data, int64 row_stride, int64 column_stride, int n_columns, int64 n_rows,
         const double* __restrict__ basis, int has_basis, int order, int64 step,
         const int64* __restrict__ keys, bool* alive, double* h, double* sums, double* Z, double* v,
         double* work) {
  const Matrix<T> X{data, row_stride, column_stride, n_columns};
  const int64 draw = blockIdx.x;
  const int thread = threadIdx.x;
  h += draw * n_rows, sums += draw * ((n_rows + THREADS - 1) / THREADS);
  Z += draw * order * order, v += draw * n_columns;
  double *x = work + draw * 2 * order, *z = x + order;

  int64 row;
  double h_row = 0;
  for (int64 attempt = 0; !(h_row > H_MIN); ++attempt) {  // h may have drifted above zero
    row = take_row(h, n_rows, sums, uniform(keys[draw], step, attempt));
    if (row < 0) return;  // no row can go; the host sees too many alive
    for (int i = thread; i < order; i += THREADS) {
      double entry = has_basis ? 0 : X(row, i);
      for (int j = 0; has_basis && j < n_columns; ++j) {
        entry += X(row, j) * basis[int64(j) * order + i];
      }
      x[i] = entry;
    }
    __syncthreads();  // x is complete
    double leverage = 0;
    for (int i = thread; i < order; i += THREADS) {
      double entry = 0;  // Z is symmetric, and going down its columns is coalesced
      for (int j = 0; j < order; ++j) entry += Z[int64(j) * order + i] * x[j];
      z[i] = entry;
      leverage += entry * x[i];
    }
    h_row = 1 - block_sum(leverage);  // its barrier also publishes z
  }

  const double scale = 1 / sqrt(h_row);
  if (thread == 0) alive[draw * n_rows + row] = false;
  for (int i = thread; i < order; i += THREADS) {
    for (int j = 0; j < order; ++j) Z[int64(j) * order + i] += (z[j] * scale) * (z[i] * scale);
  }
  for (int j = thread; j < n_columns; j += THREADS) {
    double entry = has_basis ? 0 : z[j];
    for (int i = 0; has_basis && i < order; ++i) entry += basis[int64(j) * order + i] * z[i];
    v[j] = entry * scale;
  }
}
