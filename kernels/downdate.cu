// RegVol's update of the weights after a removal: h[j] -= (x_j . v)^2, for each row j and draw.
//
// This is one fused matrix-vector product, which serves WIDTH draws with each read of X. A row that
// has gone from all of those draws is not read. It also leaves the sum of h over each tile of rows,
// so that the next `pick` need not read all of h.
//
// Grid:   one block for each tile of THREADS rows.
// Block:  THREADS threads, one to a row.
// Shared: up to 12 KiB, static, in `tile_dots`. With WIDTH = 1, only 1 KiB.
#include "tile.cuh"

// Return a row's new weight. That of a removed row stays at zero, whatever `dot` is.
__device__ inline double downdated(double h, double dot) {
  const double difference = h - dot * dot;
  return difference > H_MIN ? difference : 0;
}

constexpr int ROWS_AT_ONCE = 8;  // For one draw, a warp reads this many rows together.

// Return the sum over the warp of sums[lane % ROWS_AT_ONCE]. This takes 9 shuffles, and not 40.
__device__ inline double warp_sum_each(double (&sums)[ROWS_AT_ONCE]) {
  // At each span a lane keeps half of its sums, and sends its partner the other half.
#pragma unroll
  for (int span = ROWS_AT_ONCE / 2; span > 0; span /= 2) {
    const bool keeps_upper = threadIdx.x & span;
#pragma unroll
    for (int k = 0; k < span; ++k) {
      const double own = keeps_upper ? sums[k + span] : sums[k];
      const double sent = keeps_upper ? sums[k] : sums[k + span];
      sums[k] = own + __shfl_xor_sync(ALL_LANES, sent, span);
    }
  }
  double sum = sums[0];
#pragma unroll
  for (int span = ROWS_AT_ONCE; span < WARP; span *= 2) {
    sum += __shfl_xor_sync(ALL_LANES, sum, span);
  }
  return sum;
}

// Return the dot product of v with the row at row_offsets[lane % ROWS_AT_ONCE]. The lanes lie along
// the rows, and start all their loads of 128 columns before any arithmetic.
template <typename Stored>
__device__ double warp_dots(const Matrix& X, const int64* row_offsets, const double* v) {
  constexpr int LANE_COLUMNS = 4;
  bool has_row = false;
#pragma unroll
  for (int r = 0; r < ROWS_AT_ONCE; ++r) has_row |= row_offsets[r] != NOWHERE;
  if (!has_row) return 0;  // Late in a draw, most rows have gone. The whole warp leaves together.

  double sums[ROWS_AT_ONCE] = {};
  for (int first = 0; first < X.n_columns; first += LANE_COLUMNS * WARP) {
    const int first_column = first + threadIdx.x % WARP;
    int64 column_offsets[LANE_COLUMNS];
#pragma unroll
    for (int c = 0; c < LANE_COLUMNS; ++c) {
      column_offsets[c] = X.column_offset(first_column + c * WARP);
    }

    Stored fetched[LANE_COLUMNS][ROWS_AT_ONCE];
    double of_v[LANE_COLUMNS];
#pragma unroll
    for (int c = 0; c < LANE_COLUMNS; ++c) {
      const int column = first_column + c * WARP;
      of_v[c] = column < X.n_columns ? v[column] : 0;
#pragma unroll
      for (int r = 0; r < ROWS_AT_ONCE; ++r) {
        fetched[c][r] = X.fetch<Stored>(row_offsets[r], column_offsets[c]);
      }
    }

#pragma unroll
    for (int c = 0; c < LANE_COLUMNS; ++c) {
      double entries[ROWS_AT_ONCE];
      X.convert(fetched[c], first_column + c * WARP, entries);
#pragma unroll
      for (int r = 0; r < ROWS_AT_ONCE; ++r) sums[r] += entries[r] * of_v[c];
    }
  }
  return warp_sum_each(sums);
}

// With one draw each entry is used once, so X goes straight to registers. The loads coalesce only
// if X is not column-major.
template <typename Stored>
__device__ void downdate_one(const Matrix& X, int64 n_rows, const double* v, double* h,
                             double* tile_sums) {
  __shared__ int64 row_offsets[THREADS];
  const int thread = threadIdx.x;
  const int64 row = global_thread();
  const double old_h = row < n_rows ? h[row] : 0;
  row_offsets[thread] = X.row_offset(old_h != 0 ? row : NO_ROW);
  __syncthreads();  // The rows to read are known.

  // A warp takes the rows of its own threads, a few at a time.
  const int warp_start = thread / WARP * WARP;
  double dot = 0;
#pragma unroll 1
  for (int first = warp_start; first < warp_start + WARP; first += ROWS_AT_ONCE) {
    const double result = warp_dots<Stored>(X, row_offsets + first, v);
    if (first <= thread && thread < first + ROWS_AT_ONCE) dot = result;
  }

  const double new_h = downdated(old_h, dot);
  if (row < n_rows) h[row] = new_h;
  const double total = block_sum(new_h);
  if (thread == 0) tile_sums[blockIdx.x] = total;
}

// Serve up to WIDTH draws. Each warp has a group of them, for all of the tile's rows.
template <typename Stored, int WIDTH>
__device__ void downdate_several(const Matrix& X, int64 n_rows, const double* v, int n_draws,
                                 double* h, double* tile_sums) {
  constexpr int GROUP = WIDTH / WARPS;
  const int64 row = global_thread();
  bool is_alive = false;
#pragma unroll 1
  for (int draw = 0; draw < n_draws && row < n_rows && !is_alive; ++draw) {
    is_alive = h[draw * n_rows + row] != 0;
  }

  const Vectors<double> vectors{v, 1, X.n_columns, n_draws, X.n_columns};
  double dots[1][LANE_ROWS][GROUP] = {};
  tile_dots<Stored>(X, is_alive ? row : NO_ROW, nullptr, vectors, dots);

  // All of the weights are loaded before any is stored, since a load cannot pass a store.
  const int first_draw = first_of_group<GROUP>(0);
  const int64 first_row = int64(blockIdx.x) * THREADS;
  double new_h[GROUP][LANE_ROWS];
#pragma unroll
  for (int b = 0; b < GROUP; ++b) {
    const double* tile_h = h + (first_draw + b) * n_rows + first_row;
#pragma unroll
    for (int a = 0; a < LANE_ROWS; ++a) {
      const bool exists = (first_draw + b < n_draws) & (first_row + lane_row(a) < n_rows);
      new_h[b][a] = downdated(exists ? tile_h[lane_row(a)] : 0, dots[0][a][b]);
    }
  }

#pragma unroll
  for (int b = 0; b < GROUP; ++b) {
    const int64 draw = first_draw + b;
    if (draw >= n_draws) break;  // The whole warp leaves together.
    double* tile_h = h + draw * n_rows + first_row;
    double sum = 0;
#pragma unroll
    for (int a = 0; a < LANE_ROWS; ++a) {
      if (first_row + lane_row(a) < n_rows) tile_h[lane_row(a)] = new_h[b][a];
      sum += new_h[b][a];
    }
    const double total = warp_sum(sum);
    if (threadIdx.x % WARP == 0) tile_sums[draw * gridDim.x + blockIdx.x] = total;
  }
}

// Return how many blocks must fit on a multiprocessor at once. More blocks leave each thread fewer
// registers, and nothing spills with these.
__device__ constexpr int fewest_blocks(int width) { return width == 4 ? 4 : 3; }

template <typename Stored, int WIDTH>
__global__ void __launch_bounds__(THREADS, fewest_blocks(WIDTH))
    downdate(MATRIX_PARAMETERS, int64 n_rows,
             const double* __restrict__ v,      // (n_draws, n_columns)
             int n_draws,                       // This must be 1 if WIDTH is.
             double* __restrict__ h,            // (n_draws, n_rows)
             double* __restrict__ tile_sums) {  // (n_draws, gridDim.x)
  const Matrix X{MATRIX_FIELDS};
  if constexpr (WIDTH == 1) {
    downdate_one<Stored>(X, n_rows, v, h, tile_sums);
  } else {
    // Each round serves WIDTH draws from `draw` on. Later rounds find the rows in cache.
    for (int draw = 0; draw < n_draws; draw += WIDTH) {
      downdate_several<Stored, WIDTH>(X, n_rows, v + int64(draw) * n_columns,
                                      smaller(n_draws - draw, WIDTH), h + draw * n_rows,
                                      tile_sums + int64(draw) * gridDim.x);
    }
  }
}
