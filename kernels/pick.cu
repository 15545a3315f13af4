// One removal of RegVol, for each of several draws. Nothing goes back to the host.
//
//   1. Pick a row i with probability proportional to its weight h[i], and remove it.
//   2. Set v = Z x_i / sqrt(h[i]), and add v v' to the inverse Gram matrix Z (Sherman-Morrison).
//
// `downdate` then brings the other weights up to date from v.
//
// Grid:   one block for each draw.
// Block:  THREADS threads, which share the search and the products.
// Shared: 1.1 KiB, static. The vectors are in global memory, so that nothing limits d.
#include "random.cuh"

// Where a point falls, among weights that are laid end to end.
struct Hit {
  int64 index;    // This is -1 if every weight is zero.
  double offset;  // This is how far into that weight the point is.
};

// Lay the threads' weights end to end, and find the thread at `point` plus `share` of their total.
//
// That is the last thread whose weight is not zero and starts at or before there. So rounding never
// lands on a zero weight. All threads must call, and all get the result.
__device__ inline Hit search_block(double weight, double point, double share) {
  __shared__ double warp_totals[WARPS], warp_lasts[WARPS], starts[THREADS];
  const int thread = threadIdx.x;
  const int warp = thread / WARP;

  // A prefix sum says where this thread's weight starts: first in its warp, and then in the block.
  double start = 0;
  double sum = weight;
#pragma unroll
  for (int span = 1; span < WARP; span *= 2) {
    const double partner_sum = __shfl_xor_sync(ALL_LANES, sum, span);
    if (thread & span) start += partner_sum;
    sum += partner_sum;
  }
  __syncthreads();  // Everyone has finished with the last search.
  if (thread % WARP == 0) warp_totals[warp] = sum;
  __syncthreads();  // Every warp has left its total.
  for (int other = 0; other < WARPS; ++other) {
    if (other < warp) start += warp_totals[other];
    point += share * warp_totals[other];
  }
  starts[thread] = start;

  // A maximum finds the last thread that qualifies, in the same two steps.
  const bool qualifies = weight > 0 && start <= point;
  double last = qualifies ? thread : -1;
#pragma unroll
  for (int span = 1; span < WARP; span *= 2) {
    last = fmax(last, __shfl_xor_sync(ALL_LANES, last, span));
  }
  if (thread % WARP == 0) warp_lasts[warp] = last;
  __syncthreads();  // Every warp has left its last thread.
  for (int other = 0; other < WARPS; ++other) last = fmax(last, warp_lasts[other]);

  if (last < 0) return {-1, 0};
  return {int64(last), point - starts[int(last)]};
}

// Find the weight at `share`, in [0, 1), of the total of an array. At each step every thread sums a
// slice of what is left, and the search narrows to one slice. All threads must call.
__device__ inline Hit search_array(const double* weights, int64 n_weights, double share) {
  int64 first = 0;
  int64 stop = n_weights;
  double point = 0;
  while (true) {
    const int64 slice_size = (stop - first + THREADS - 1) / THREADS;
    const int64 slice_start = first + threadIdx.x * slice_size;
    double slice_sum = 0;
    for (int64 index = slice_start; index < slice_start + slice_size && index < stop; ++index) {
      slice_sum += weights[index];
    }

    const Hit slice = search_block(slice_sum, point, share);
    if (slice.index < 0) return slice;
    first += slice.index * slice_size;
    if (slice_size == 1) return {first, slice.offset};
    if (first + slice_size < stop) stop = first + slice_size;
    point = slice.offset;
    share = 0;  // From here on, `point` alone says where to look.
  }
}

// Pick a row by the uniform number u, and take its weight out of h and of its tile's sum. The
// search finds the tile first, and then the row. Return NO_ROW if every weight is zero.
__device__ inline int64 take_row(double* h, int64 n_rows, double* tile_sums, double u) {
  const int64 n_tiles = (n_rows + THREADS - 1) / THREADS;
  const Hit tile = search_array(tile_sums, n_tiles, u);
  if (tile.index < 0) return NO_ROW;

  const int64 first_row = tile.index * THREADS;
  const int64 thread_row = first_row + threadIdx.x;
  const double weight = thread_row < n_rows ? h[thread_row] : 0;
  const Hit hit = search_block(weight, tile.offset, 0);
  if (hit.index < 0) return NO_ROW;

  const int64 row = first_row + hit.index;
  if (thread_row == row) h[row] = 0;
  const double new_sum = block_sum(thread_row == row ? 0 : weight);
  if (threadIdx.x == 0) tile_sums[tile.index] = new_sum;
  return row;
}

__global__ void __launch_bounds__(THREADS, 4)
    pick(MATRIX_PARAMETERS, int64 n_rows,
         const double* __restrict__ basis,  // (n_columns, order), read only if has_basis
         int has_basis, int order, int64 step,
         const int64* __restrict__ keys,  // (n_draws)
         bool* alive,                     // (n_draws, n_rows)
         double* h,                       // (n_draws, n_rows)
         double* tile_sums,               // (n_draws, n_tiles)
         double* Z,                       // (n_draws, order, order)
         double* v,                       // (n_draws, n_columns)
         double* scratch) {               // (n_draws, 2, order)
  const Matrix X{MATRIX_FIELDS};
  const int thread = threadIdx.x;
  const int64 draw = blockIdx.x;
  const int64 n_tiles = (n_rows + THREADS - 1) / THREADS;

  // From here on, these point at this block's draw.
  h += draw * n_rows;
  tile_sums += draw * n_tiles;
  Z += draw * order * order;
  v += draw * n_columns;
  double* x = scratch + draw * 2 * order;  // The picked row, times the basis.
  double* z = x + order;                   // Z x.

  // A stored weight may have drifted above zero. So the picked row's is computed afresh, and if
  // that is zero, another row is picked.
  int64 row;
  double fresh_h = 0;
  for (int64 attempt = 0; !(fresh_h > H_MIN); ++attempt) {
    row = take_row(h, n_rows, tile_sums, uniform(keys[draw], step, attempt));
    if (row == NO_ROW) return;  // No row can go. CudaRemovals.survivors then raises an error.

    for (int i = thread; i < order; i += THREADS) {
      double entry = 0;
      if (has_basis) {
        for (int j = 0; j < n_columns; ++j) entry += X(row, j) * basis[int64(j) * order + i];
      } else {
        entry = X(row, i);
      }
      x[i] = entry;
    }
    __syncthreads();  // x is complete.

    double leverage_share = 0;
    for (int i = thread; i < order; i += THREADS) {
      // Z is symmetric, and going down its columns makes the loads coalesce.
      double entry = 0;
      for (int j = 0; j < order; ++j) entry += Z[int64(j) * order + i] * x[j];
      z[i] = entry;
      leverage_share += entry * x[i];
    }
    fresh_h = 1 - block_sum(leverage_share);  // Its barrier also publishes z.
  }
  if (thread == 0) alive[draw * n_rows + row] = false;

  const double scale = 1 / sqrt(fresh_h);
  for (int i = thread; i < order; i += THREADS) {
    for (int j = 0; j < order; ++j) Z[int64(j) * order + i] += (z[j] * scale) * (z[i] * scale);
  }

  // v goes back through the basis, so that `downdate` can use the rows as they are stored.
  for (int j = thread; j < n_columns; j += THREADS) {
    double entry = 0;
    if (has_basis) {
      for (int i = 0; i < order; ++i) entry += basis[int64(j) * order + i] * z[i];
    } else {
      entry = z[j];
    }
    v[j] = entry * scale;
  }
}
