// RegVol's h-update, h[j] -= (x_j . v)^2, as one fused GEMV for many draws.
//
// A block owns 128 rows and serves WIDTH draws with each read of them. It leaves the sum of h
// over its rows for each draw, so the next pick need not read all of h. A row that
// has gone from all of those draws is not read.
#include "tile.cuh"

// The tightest cap on registers, as blocks on an SM, under which nothing spills.
__device__ constexpr int fewest_blocks(int width) { return width > 4 ? 3 : 4; }

// v is n_draws by d, h is n_draws by n_rows, and sums is n_draws by gridDim.x.
template <typename T, int WIDTH>
__global__ void __launch_bounds__(THREADS, fewest_blocks(WIDTH))
    downdate(MATRIX_PARAMETERS, int64 n_rows,
             const double* __restrict__ v, int n_draws, double* __restrict__ h,
             double* __restrict__ sums) {
  __shared__ double warp_sums[WIDTH][THREADS / WARP];
  __shared__ bool wanted[THREADS];
  const Matrix<T> X{MATRIX_FIELDS};
  const int64 first = int64(blockIdx.x) * THREADS;
  const int thread = threadIdx.x, count = n_rows - first < THREADS ? int(n_rows - first) : THREADS;

  for (int64 draw = 0; draw < n_draws; draw += WIDTH) {  // later rounds find the rows in cache
    const Vectors<double> vectors{v + draw * n_columns, 1, n_columns, int(n_draws - draw)};
    bool alive = false;
#pragma unroll 1
    for (int w = 0; w < WIDTH && w < vectors.count && thread < count && !alive; ++w) {
      alive = h[(draw + w) * n_rows + first + thread] != 0;
    }
    wanted[thread] = alive;  // tile_dots begins with a barrier
    double dots[WIDTH];
    tile_dots(X, [&](int r) { return wanted[r] ? first + r : -1; }, vectors, n_columns, dots);
#pragma unroll
    for (int w = 0; w < WIDTH; ++w) {
      if (w >= vectors.count) break;  // the same for the whole block
      double left = 0;
      if (thread < count) {
        double& own = h[(draw + w) * n_rows + first + thread];
        left = own - dots[w] * dots[w];
        own = left = left > H_MIN ? left : 0;  // a removed row's h stays at zero
      }
      left = warp_sum(left);
      if (thread % WARP == 0) warp_sums[w][thread / WARP] = left;
    }
    __syncthreads();  // every warp has left its sums
    if (thread < WIDTH && thread < vectors.count) {
      double total = 0;
      for (int warp = 0; warp < THREADS / WARP; ++warp) total += warp_sums[thread][warp];
      sums[(draw + thread) * gridDim.x + blockIdx.x] = total;
    }
  }
}
