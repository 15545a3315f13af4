// RegVol's update of the weights after a removal: h[j] -= (x_j . v)^2, for each row j and draw.
//
// This is one fused matrix-vector product, which serves WIDTH draws with each read of X. A row that
// has gone from all of those draws is not read. It also leaves the sum of h over each tile of rows,
// so that the next `pick` need not read all of h.
//
// Grid:   one block for each tile of THREADS rows.
// Block:  THREADS threads, one to a row.
// Shared: up to 12.2 KiB, static, most of it in `tile_dots`.
#include "tile.cuh"

// Return how many blocks must fit on a multiprocessor at once. More blocks leave each thread fewer
// registers, and this is the most for which nothing spills.
__device__ constexpr int fewest_blocks(int width) { return width > 4 ? 3 : 4; }

template <typename T, int WIDTH>
__global__ void __launch_bounds__(THREADS, fewest_blocks(WIDTH))
    downdate(MATRIX_PARAMETERS, int64 n_rows,
             const double* __restrict__ v,  // (n_draws, n_columns)
             int n_draws,
             double* __restrict__ h,            // (n_draws, n_rows)
             double* __restrict__ tile_sums) {  // (n_draws, gridDim.x)
  __shared__ double warp_sums[WIDTH][WARPS];
  __shared__ bool must_read[THREADS];
  const Matrix<T> X{MATRIX_FIELDS};
  const int thread = threadIdx.x;
  const int64 first_row = int64(blockIdx.x) * THREADS;
  const int tile_height = n_rows - first_row < THREADS ? int(n_rows - first_row) : THREADS;
  const bool has_row = thread < tile_height;
  const auto row_of = [&](int r) { return must_read[r] ? first_row + r : NO_ROW; };

  // Each round serves WIDTH draws from `draw` on. Later rounds find the rows in cache.
  for (int64 draw = 0; draw < n_draws; draw += WIDTH) {
    const Vectors<double> vectors{v + draw * n_columns, 1, n_columns, int(n_draws - draw)};

    bool is_alive = false;
#pragma unroll 1
    for (int w = 0; w < WIDTH && w < vectors.count && has_row && !is_alive; ++w) {
      is_alive = h[(draw + w) * n_rows + first_row + thread] != 0;
    }
    must_read[thread] = is_alive;  // The first barrier in tile_dots publishes this.

    double dots[WIDTH];
    tile_dots(X, row_of, vectors, n_columns, dots);

#pragma unroll
    for (int w = 0; w < WIDTH; ++w) {
      if (w >= vectors.count) break;  // The whole block leaves together.
      double new_h = 0;
      if (has_row) {
        double& stored_h = h[(draw + w) * n_rows + first_row + thread];
        const double difference = stored_h - dots[w] * dots[w];
        new_h = difference > H_MIN ? difference : 0;  // A removed row's h stays at zero.
        stored_h = new_h;
      }
      const double sum = warp_sum(new_h);
      if (thread % WARP == 0) warp_sums[w][thread / WARP] = sum;
    }
    __syncthreads();  // Every warp has left its sums.

    // Thread w totals the tile for the round's draw w.
    if (thread < WIDTH && thread < vectors.count) {
      double total = 0;
      for (int warp = 0; warp < WARPS; ++warp) total += warp_sums[thread][warp];
      tile_sums[(draw + thread) * gridDim.x + blockIdx.x] = total;
    }
  }
}
