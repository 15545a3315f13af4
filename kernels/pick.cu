// One removal of RegVol, for each of several draws. Nothing goes back to the host.
//
//   1. Pick a row i with probability proportional to its weight h[i], and remove it.
//   2. Set v = Z x_i / sqrt(h[i]), and add v v' to the inverse Gram matrix Z (Sherman-Morrison).
//
// `downdate` then brings the other weights up to date from v.
//
// One block is too slow for the products with a large Z. So there `propose` and `matvec` make the
// first attempt at step 1 beforehand, and this kernel only judges it. It leaves Z, and v if there
// is a basis, to `add_outer` and `matvec`.
//
// Grid:   one block for each draw.
// Block:  THREADS threads, which share the search and the products.
// Shared: 1.1 KiB, static. The vectors are in global memory, so that nothing limits d.
#include "random.cuh"
#include "take_row.cuh"

// Set x to a row of X times the basis, if there is one, and z to Z x. All threads must call, and
// thread t writes the entries t, t + THREADS and so on.
__device__ inline void multiply_row(const Matrix& X, int64 row, const double* basis,
                                    const double* Z, int order, double* x, double* z) {
  for (int i = threadIdx.x; i < order; i += THREADS) {
    double entry = 0;
    if (basis) {
      for (int j = 0; j < X.n_columns; ++j) entry += X(row, j) * basis[int64(j) * order + i];
    } else {
      entry = X(row, i);
    }
    x[i] = entry;
  }
  __syncthreads();  // x is complete.

  for (int i = threadIdx.x; i < order; i += THREADS) {
    // Z is symmetric, and going down its columns makes the loads coalesce.
    double entry = 0;
    for (int j = 0; j < order; ++j) entry += Z[int64(j) * order + i] * x[j];
    z[i] = entry;
  }
}

__global__ void __launch_bounds__(THREADS, 4)
    pick(MATRIX_PARAMETERS, int64 n_rows,
         const double* __restrict__ basis,  // (n_columns, order), or null
         int order, int64 step,
         const int64* __restrict__ proposed,  // (n_draws), the rows from `propose`, or null
         const int64* __restrict__ keys,      // (n_draws)
         bool* alive,                         // (n_draws, n_rows)
         double* h,                           // (n_draws, n_rows)
         double* tile_sums,                   // (n_draws, n_tiles)
         double* Z,                           // (n_draws, order, order)
         double* v,                           // (n_draws, n_columns)
         double* x,                           // (n_draws, order), the picked row times the basis
         double* z) {                         // (n_draws, order), Z x, which is scaled in the end
  const Matrix X{MATRIX_FIELDS};
  const int thread = threadIdx.x;
  const int64 draw = blockIdx.x;
  const int64 n_tiles = (n_rows + THREADS - 1) / THREADS;

  // From here on, these point at this block's draw.
  h += draw * n_rows;
  tile_sums += draw * n_tiles;
  Z += draw * order * order;
  v += draw * n_columns;
  x += draw * order;
  z += draw * order;

  // A stored weight may have drifted above zero. So the picked row's is computed afresh, and if
  // that is zero, another row is picked.
  int64 row;
  double fresh_h = 0;
  for (int64 attempt = 0; !(fresh_h > H_MIN); ++attempt) {
    const bool is_proposed = proposed && attempt == 0;
    const double u = uniform(keys[draw], step, attempt);
    row = is_proposed ? proposed[draw] : take_row(h, n_rows, tile_sums, u);
    if (row == NO_ROW) return;  // No row can go. CudaRemovals.survivors then raises an error.
    if (!is_proposed) multiply_row(X, row, basis, Z, order, x, z);

    double leverage_share = 0;
    for (int i = thread; i < order; i += THREADS) leverage_share += z[i] * x[i];
    fresh_h = 1 - block_sum(leverage_share);
  }
  if (thread == 0) alive[draw * n_rows + row] = false;

  const double scale = 1 / sqrt(fresh_h);
  for (int i = thread; i < order; i += THREADS) {
    z[i] *= scale;
    if (!basis) v[i] = z[i];
  }
  if (proposed) return;
  __syncthreads();  // z is scaled.

  for (int i = thread; i < order; i += THREADS) {
    const double z_i = z[i];
    for (int j = 0; j < order; ++j) Z[int64(j) * order + i] += z[j] * z_i;
  }
  if (!basis) return;

  // v goes back through the basis, so that `downdate` can use the rows as they are stored.
  for (int j = thread; j < n_columns; j += THREADS) {
    double entry = 0;
    for (int i = 0; i < order; ++i) entry += basis[int64(j) * order + i] * z[i];
    v[j] = entry;
  }
}
