// The product of a block's 128 rows with a few vectors, one row to a thread.
//
// Rows pass through shared memory 8 columns at a time. So global loads are coalesced in C or
// Fortran order alike, and the shared memory needed does not depend on d.
#pragma once
#include "common.cuh"

// Entry j of vector w is data[j * entry_stride + w * vector_stride].
template <typename Real>
struct Vectors {
  const Real* __restrict__ data;
  int64 entry_stride, vector_stride;
  int count;
};

// Sets dots[w] to the dot of row_of(threadIdx.x) with vector w, over their first `depth` entries,
// and returns the squared length of that much of the row. A row of -1 is not read, and gives zero,
// as do vectors from vectors.count on. All threads must call.
template <typename Rows, typename Real, int WIDTH, typename RowOf>
__device__ Real tile_dots(Rows X, RowOf row_of, Vectors<Real> vectors, int depth,
                          Real (&dots)[WIDTH]) {
  using T = decltype(X(0, 0));
  constexpr int STEP = 8;  // a whole 32-byte sector of a row even in float32
  __shared__ T rows[THREADS][STEP + 1];  // the odd pitch spreads a column over all banks
  __shared__ __align__(16) Real entries[STEP][WIDTH];
  const int thread = threadIdx.x;
  const bool by_columns = X.row_stride == 1;

  Real length = 0;
#pragma unroll
  for (int w = 0; w < WIDTH; ++w) dots[w] = 0;
  for (int first = 0; first < depth; first += STEP) {
    __syncthreads();  // everyone has finished with the last tile
#pragma unroll 4
    for (int pass = 0; pass < STEP; ++pass) {
      const int r = by_columns ? thread : pass * (THREADS / STEP) + thread / STEP;
      const int j = by_columns ? pass : thread % STEP;
      const int64 row = row_of(r);
      rows[r][j] = row >= 0 && first + j < depth ? X(row, first + j) : T(0);
    }
    for (int index = thread; index < STEP * WIDTH; index += THREADS) {
      const int j = first + index / WIDTH, w = index % WIDTH;
      const int64 offset = j * vectors.entry_stride + w * vectors.vector_stride;
      entries[index / WIDTH][w] = j < depth && w < vectors.count ? vectors.data[offset] : 0;
    }
    __syncthreads();  // the tile is loaded
#pragma unroll 2
    for (int j = 0; j < STEP; ++j) {
      const Real x = rows[thread][j];
      length += x * x;
#pragma unroll
      for (int w = 0; w < WIDTH; ++w) dots[w] += x * entries[j][w];
    }
  }
  return length;
}

// |x * factor|^2 for the thread's row x, where factor is d by order in C order. If `length` is
// given, it gets |x|^2.
template <typename Rows, typename Real, typename RowOf>
__device__ Real tile_leverage(Rows X, RowOf row_of, const Real* factor, int order, bool triangular,
                              Real* length = nullptr) {
  constexpr int WIDTH = 32;
  Real total = 0;
  for (int first = 0; first < order; first += WIDTH) {
    const bool short_cut = triangular && first + WIDTH < order && first + WIDTH < X.n_columns;
    const Vectors<Real> vectors{factor + first, order, 1, order - first};
    Real dots[WIDTH];
    const Real own = tile_dots(X, row_of, vectors, short_cut ? first + WIDTH : X.n_columns, dots);
    if (length) *length = own;  // the last round reads the whole row
#pragma unroll
    for (int w = 0; w < WIDTH; ++w) total += dots[w] * dots[w];
  }
  return total;
}

// A block's share of a list of rows that comes in runs, each with a factor of its own.
struct Tile {
  const int64* __restrict__ rows;  // null for the rows themselves
  int64 first, stop;
  int run;

  // Run k has the blocks from blocks[k] on, and the places from ends[k] up to ends[k + 1].
  __device__ Tile(const int64* rows, const int64* ends, const int64* blocks, int n_runs)
      : rows(rows), run(place_among(blocks, n_runs, int64(blockIdx.x))) {
    first = ends[run] + (blockIdx.x - blocks[run]) * THREADS, stop = ends[run + 1];
  }
  __device__ int64 operator()(int r) const {
    return first + r >= stop ? -1 : rows ? rows[first + r] : first + r;
  }
};
