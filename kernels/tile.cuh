// The product of a block's 128 rows with a few float64 vectors, one row to a thread.
//
// Rows pass through shared memory 8 columns at a time. So global loads are coalesced in C or
// Fortran order alike, and the shared memory needed does not depend on d.
#pragma once
#include "common.cuh"

// Entry j of vector w is data[j * entry_stride + w * vector_stride].
struct Vectors {
  const double* __restrict__ data;
  int64 entry_stride, vector_stride;
  int count;
};

// Sets dots[w] to the dot of row_of(threadIdx.x) with vector w, over their first `depth` entries.
// Threads from n_rows on, and vectors from vectors.count on, give zero. All threads must call.
template <typename T, int WIDTH, typename RowOf>
__device__ void tile_dots(Matrix<T> X, RowOf row_of, int n_rows, Vectors vectors, int depth,
                          double (&dots)[WIDTH]) {
  constexpr int STEP = 8;  // a whole 32-byte sector of a row even in float32
  __shared__ T rows[THREADS][STEP + 1];  // the odd pitch spreads a column over all banks
  __shared__ __align__(16) double entries[STEP][WIDTH];
  const int thread = threadIdx.x;
  const bool by_columns = X.row_stride == 1;

#pragma unroll
  for (int w = 0; w < WIDTH; ++w) dots[w] = 0;
  for (int first = 0; first < depth; first += STEP) {
    __syncthreads();  // everyone has finished with the last tile
#pragma unroll
    for (int pass = 0; pass < STEP; ++pass) {
      const int r = by_columns ? thread : pass * (THREADS / STEP) + thread / STEP;
      const int j = by_columns ? pass : thread % STEP;
      rows[r][j] = r < n_rows && first + j < depth ? X(row_of(r), first + j) : T(0);
    }
    for (int index = thread; index < STEP * WIDTH; index += THREADS) {
      const int j = first + index / WIDTH, w = index % WIDTH;
      const int64 offset = j * vectors.entry_stride + w * vectors.vector_stride;
      entries[index / WIDTH][w] = j < depth && w < vectors.count ? vectors.data[offset] : 0;
    }
    __syncthreads();  // the tile is loaded
#pragma unroll 2
    for (int j = 0; j < STEP; ++j) {
      const double x = rows[thread][j];
#pragma unroll
      for (int w = 0; w < WIDTH; ++w) dots[w] += x * entries[j][w];
    }
  }
}

// |x * factor|^2 for the thread's row x, where factor is d by order in C order.
template <typename T, typename RowOf>
__device__ double tile_leverage(Matrix<T> X, RowOf row_of, int n_rows, const double* factor,
                                int order, bool triangular) {
  constexpr int WIDTH = 32;
  double total = 0;
  for (int first = 0; first < order; first += WIDTH) {
    const int depth = triangular && first + WIDTH < X.n_columns ? first + WIDTH : X.n_columns;
    double dots[WIDTH];
    tile_dots(X, row_of, n_rows, Vectors{factor + first, order, 1, order - first}, depth, dots);
#pragma unroll
    for (int w = 0; w < WIDTH; ++w) total += dots[w] * dots[w];
  }
  return total;
}

// How many of `count` rows fall in the tile that begins at `first`.
__device__ inline int rows_in_tile(int64 first, int64 count) {
  return count - first < THREADS ? int(count - first) : THREADS;
}
