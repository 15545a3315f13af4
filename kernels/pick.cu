// RegVol's pick: remove row i with probability proportional to h[i], set v = Z x / sqrt(h[i]),
// and add v v' to Z. One block serves one draw, and nothing goes back to the host.
#include "random.cuh"

struct Found {
  int64 index;  // -1 if every weight is zero
  double rest;  // of the target, within that weight
};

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

// The last thread whose weight is not zero and begins at or before target + share * total, where
// the threads' weights are laid end to end. So rounding never lands on a zero weight.
__device__ inline Found block_find(double weight, double target, double share) {
  __shared__ double warp_totals[THREADS / WARP], warp_lasts[THREADS / WARP], starts[THREADS];
  const int thread = threadIdx.x, warp = thread / WARP;
  double start = 0, sum = weight;
#pragma unroll
  for (int span = 1; span < WARP; span *= 2) {
    const double other = __shfl_xor_sync(~0u, sum, span);
    if (thread & span) start += other;
    sum += other;
  }
  __syncthreads();  // everyone has finished with the last search
  if (thread % WARP == 0) warp_totals[warp] = sum;
  __syncthreads();  // every warp has left its total
  for (int other = 0; other < THREADS / WARP; ++other) {
    if (other < warp) start += warp_totals[other];
    target += share * warp_totals[other];
  }
  starts[thread] = start;
  double last = weight > 0 && start <= target ? thread : -1;
#pragma unroll
  for (int span = 1; span < WARP; span *= 2) last = fmax(last, __shfl_xor_sync(~0u, last, span));
  if (thread % WARP == 0) warp_lasts[warp] = last;
  __syncthreads();  // every warp has left its last thread
  for (int other = 0; other < THREADS / WARP; ++other) last = fmax(last, warp_lasts[other]);
  return {int64(last), last < 0 ? 0 : target - starts[int(last)]};
}

// The same among weights[first] to weights[stop - 1], narrowing 128-fold at each step.
__device__ inline Found find(const double* weights, int64 first, int64 stop, double target,
                             double share) {
  for (;; share = 0) {
    const int64 each = (stop - first + THREADS - 1) / THREADS, own = first + threadIdx.x * each;
    double weight = 0;
    for (int64 index = own; index < own + each && index < stop; ++index) weight += weights[index];
    const Found found = block_find(weight, target, share);
    if (found.index < 0) return found;
    first += found.index * each, target = found.rest;
    if (each == 1) return {first, target};
    if (first + each < stop) stop = first + each;
  }
}

// Take a row out of h and its sums, by descending from the sums to one entry of h.
__device__ inline int64 take_row(double* h, int64 n_rows, double* sums, double u) {
  const Found tile = find(sums, 0, (n_rows + THREADS - 1) / THREADS, 0, u);
  if (tile.index < 0) return -1;
  const int64 first = tile.index * THREADS, own = first + threadIdx.x;
  const double weight = own < n_rows ? h[own] : 0;
  const int64 row = first + block_find(weight, tile.rest, 0).index;
  if (row < first) return -1;
  if (own == row) h[row] = 0;
  const double left = block_sum(own == row ? 0 : weight);
  if (threadIdx.x == 0) sums[tile.index] = left;
  return row;
}

// Arrays from `keys` on have one line for each draw. `basis` is d by order, if has_basis.
// `work` has room for two vectors of that order, in global memory so that nothing limits d.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
    pick(MATRIX_PARAMETERS, int64 n_rows,
         const double* __restrict__ basis, int has_basis, int order, int64 step,
         const int64* __restrict__ keys, bool* alive, double* h, double* sums, double* Z, double* v,
         double* work) {
  const Matrix<T> X{MATRIX_FIELDS};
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
