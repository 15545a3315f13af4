// Pick a row with probability proportional to its weight, by a search that a whole block shares.
#pragma once
#include "common.cuh"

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
