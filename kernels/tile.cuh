// Products of a tile of rows with a few vectors. A tile is THREADS rows, one to each thread.
//
// The rows pass through shared memory 8 columns at a time. So global loads coalesce in C and
// Fortran order alike, and the shared memory needed does not depend on d.
//
// The functions here learn the tile's rows from `row_of(r)`, which gives the row of X that belongs
// to thread r, or NO_ROW.
#pragma once
#include "common.cuh"

// Entry j of vector w is data[j * entry_stride + w * vector_stride].
template <typename Real>
struct Vectors {
  const Real* __restrict__ data;
  int64 entry_stride, vector_stride;
  int count;
};

// Set dots[w] to the dot product of this thread's row with vector w, and return the row's squared
// norm. Both cover only the first `depth` columns. `Rows` is a Matrix, or derives from one.
//
// NO_ROW is not read, and gives zeros. So do the vectors from vectors.count on. All threads must
// call.
template <typename Rows, typename Real, int WIDTH, typename RowOf>
__device__ Real tile_dots(Rows X, RowOf row_of, Vectors<Real> vectors, int depth,
                          Real (&dots)[WIDTH]) {
  using T = decltype(X(0, 0));
  constexpr int STEP = 8;  // This many columns fill a 32-byte sector, even in float32.
  __shared__ T row_entries[THREADS][STEP + 1];  // The odd pitch spreads a column over all banks.
  __shared__ __align__(16) Real vector_entries[STEP][WIDTH];
  const int thread = threadIdx.x;
  const bool is_column_major = X.row_stride == 1;

  Real squared_norm = 0;
#pragma unroll
  for (int w = 0; w < WIDTH; ++w) dots[w] = 0;

  for (int first = 0; first < depth; first += STEP) {
    __syncthreads();  // Everyone has finished with the last columns.
#pragma unroll 4
    for (int pass = 0; pass < STEP; ++pass) {
      // Neighbouring threads load neighbouring addresses.
      const int r = is_column_major ? thread : pass * (THREADS / STEP) + thread / STEP;
      const int j = is_column_major ? pass : thread % STEP;
      const int64 row = row_of(r);
      const bool exists = row != NO_ROW && first + j < depth;
      row_entries[r][j] = exists ? X(row, first + j) : T(0);
    }
    for (int index = thread; index < STEP * WIDTH; index += THREADS) {
      const int j = index / WIDTH;
      const int w = index % WIDTH;
      const int64 offset = (first + j) * vectors.entry_stride + w * vectors.vector_stride;
      const bool exists = first + j < depth && w < vectors.count;
      vector_entries[j][w] = exists ? vectors.data[offset] : 0;
    }
    __syncthreads();  // The columns are loaded.

#pragma unroll 2
    for (int j = 0; j < STEP; ++j) {
      const Real x = row_entries[thread][j];
      squared_norm += x * x;
#pragma unroll
      for (int w = 0; w < WIDTH; ++w) dots[w] += x * vector_entries[j][w];
    }
  }
  return squared_norm;
}

// Return |x factor|^2 for this thread's row x, and put |x|^2 in `squared_norm` unless that is null.
//
// The factor is (n_columns, order). It has only zeros more than `n_below` places below its
// diagonal, and those are skipped. All threads must call.
template <typename Rows, typename Real, typename RowOf>
__device__ Real tile_leverage(Rows X, RowOf row_of, const Real* factor, int order, int n_below,
                              Real* squared_norm = nullptr) {
  constexpr int WIDTH = 32;  // Each round takes this many of the factor's columns.
  Real leverage = 0;
  for (int first = 0; first < order; first += WIDTH) {
    const int stop = first + WIDTH;
    const bool skips_zeros = stop < order && stop + n_below < X.n_columns;
    const int depth = skips_zeros ? stop + n_below : X.n_columns;
    const Vectors<Real> columns{factor + first, order, 1, order - first};

    Real dots[WIDTH];
    const Real norm_to_depth = tile_dots(X, row_of, columns, depth, dots);
    if (squared_norm) *squared_norm = norm_to_depth;  // The last round reads the whole row.
#pragma unroll
    for (int w = 0; w < WIDTH; ++w) leverage += dots[w] * dots[w];
  }
  return leverage;
}

// A list of rows may come in runs, each with a factor of its own. Run k is rows[run_edges[k]] up to
// rows[run_edges[k + 1]], and the blocks from first_blocks[k] on work on it. If `rows` is null, the
// list is 0, 1, 2 and so on.
#define RUN_PARAMETERS \
  const int64 *rows, const int64 *run_edges, const int64 *first_blocks, int n_runs
#define RUN_FIELDS rows, run_edges, first_blocks, n_runs

// This block's tile of such a list. It serves as a `row_of`.
struct RunTile {
  const int64* __restrict__ rows;
  int64 first;     // This is where the tile starts in the list.
  int64 run_stop;  // This is where its run stops.
  int run;

  __device__ RunTile(RUN_PARAMETERS) : rows(rows) {
    run = find_interval(first_blocks, n_runs, int64(blockIdx.x));
    first = run_edges[run] + (blockIdx.x - first_blocks[run]) * THREADS;
    run_stop = run_edges[run + 1];
  }

  __device__ int64 operator()(int r) const {
    if (first + r >= run_stop) return NO_ROW;
    return rows ? rows[first + r] : first + r;
  }
};
