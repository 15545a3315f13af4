// Products of a tile of rows with a few vectors. A tile is THREADS rows, and each thread names one.
//
// The rows pass through shared memory a step of 8 columns at a time. So global loads coalesce in C
// and Fortran order alike, and the shared memory needed does not depend on d. While one step is
// multiplied, the loads of the next are in flight.
//
// The vectors come in groups, which the warps take in turn. Lane l multiplies its warp's groups by
// the rows l, l + 32, l + 64 and l + 96. With groups of 8, it gets 32 products from 12 numbers that
// it reads from shared memory.
#pragma once
#include "common.cuh"

constexpr int STEP = 8;  // This many columns fill a 32-byte sector, even in float32.
constexpr int LANE_ROWS = THREADS / WARP;
constexpr int COLUMN_THREADS = THREADS / STEP;  // This many threads load each column of a step.

// Entry j of vector w is data[j * entry_stride + w * vector_stride]. It is zero if j > w + reach.
template <typename Real>
struct Vectors {
  const Real* __restrict__ data;
  int64 entry_stride, vector_stride;
  int count, reach;
};

// Return the tile's row that is row a of this lane.
__device__ inline int lane_row(int a) { return threadIdx.x % WARP + a * WARP; }

// Return the first vector of this warp's group in a panel. A panel has one group for each warp.
template <int GROUP>
__device__ int first_of_group(int panel) {
  return (panel * WARPS + threadIdx.x / WARP) * GROUP;
}

// What one thread carries from global to shared memory in a step: one column's entries in a few
// rows, and one entry of each of a few vectors.
template <typename Stored, typename Real, int WIDTH>
struct Cargo {
  static constexpr int N_ROWS = THREADS / COLUMN_THREADS;
  static constexpr int N_VECTORS = (WIDTH + COLUMN_THREADS - 1) / COLUMN_THREADS;

  int j, first_row;         // This is its place among the step's columns and the tile's rows.
  int entry, first_vector;  // This is its place among the step's entries and the vectors.
  Stored of_rows[N_ROWS];
  Real of_vectors[N_VECTORS];
  double scale;

  // Neighbouring threads load neighbouring addresses.
  __device__ explicit Cargo(bool is_column_major) {
    entry = threadIdx.x / COLUMN_THREADS;
    first_vector = threadIdx.x % COLUMN_THREADS;
    j = is_column_major ? entry : threadIdx.x % STEP;
    first_row = is_column_major ? first_vector : threadIdx.x / STEP;
  }

  // Start the loads for the step that begins at column `first`. Nothing here waits for them.
  __device__ void fetch(const Matrix& X, const int64* row_offsets, const double* scales,
                        const Vectors<Real>& vectors, int first) {
    const int column = first + j;
    const int64 column_at = X.column_offset(column);
#pragma unroll
    for (int k = 0; k < N_ROWS; ++k) {
      of_rows[k] = X.fetch<Stored>(row_offsets[first_row + k * COLUMN_THREADS], column_at);
    }
    scale = scales && column < X.n_columns ? scales[column] : 1;

    const Real* entries = vectors.data + (first + entry) * vectors.entry_stride;
#pragma unroll
    for (int k = 0; k < N_VECTORS; ++k) {
      const int w = first_vector + k * COLUMN_THREADS;
      const bool exists = (first + entry < X.n_columns) & (w < vectors.count);
      of_vectors[k] = exists ? entries[w * vectors.vector_stride] : 0;
    }
  }

  // Put what was fetched for that step into shared memory.
  __device__ void store(const Matrix& X, int first, Real (&row_entries)[THREADS][STEP + 1],
                        Real (&vector_entries)[STEP][WIDTH]) const {
    Real converted[N_ROWS];
    X.convert(of_rows, first + j, converted, scale);
#pragma unroll
    for (int k = 0; k < N_ROWS; ++k) row_entries[first_row + k * COLUMN_THREADS][j] = converted[k];
#pragma unroll
    for (int k = 0; k < N_VECTORS; ++k) {
      const int w = first_vector + k * COLUMN_THREADS;
      if (w < WIDTH) vector_entries[entry][w] = of_vectors[k];
    }
  }
};

// Add a step's products of this lane's rows with the vectors from `first_vector` on.
template <typename Real, int WIDTH, int GROUP>
__device__ void multiply_step(const Real (&row_entries)[THREADS][STEP + 1],
                              const Real (&vector_entries)[STEP][WIDTH], int first_vector,
                              Real (&dots)[LANE_ROWS][GROUP]) {
#pragma unroll
  for (int j = 0; j < STEP; ++j) {
#pragma unroll
    for (int a = 0; a < LANE_ROWS; ++a) {
      const Real x = row_entries[lane_row(a)][j];
#pragma unroll
      for (int b = 0; b < GROUP; ++b) dots[a][b] += x * vector_entries[j][first_vector + b];
    }
  }
}

// Add to dots[p][a][b] the dot product of the tile's row lane_row(a) with the vector
// first_of_group(p) + b. There must be no more vectors than that covers.
//
// `row` is the row of X that this thread names. NO_ROW is not read, and its products mean nothing.
// Unless `scales` is null, it multiplies the columns of X. The result is the squared norm of `row`,
// over the columns that the vectors reach. All threads must call.
template <typename Stored, typename Real, int PANELS, int GROUP>
__device__ Real tile_dots(const Matrix& X, int64 row, const double* scales, Vectors<Real> vectors,
                          Real (&dots)[PANELS][LANE_ROWS][GROUP]) {
  constexpr int WIDTH = PANELS * WARPS * GROUP;
  __shared__ int64 row_offsets[THREADS];
  __shared__ Real row_entries[THREADS][STEP + 1];  // The odd pitch spreads a column over all banks.
  __shared__ __align__(16) Real vector_entries[STEP][WIDTH];
  const int depth = smaller(vectors.count + vectors.reach, X.n_columns);

  row_offsets[threadIdx.x] = X.row_offset(row);
  __syncthreads();  // Every row has its offset.
  Cargo<Stored, Real, WIDTH> cargo(X.is_column_major());
  cargo.fetch(X, row_offsets, scales, vectors, 0);

  Real squared_norm = 0;
  for (int first = 0; first < depth; first += STEP) {
    cargo.store(X, first, row_entries, vector_entries);
    __syncthreads();  // The columns are loaded.
    if (first + STEP < depth) cargo.fetch(X, row_offsets, scales, vectors, first + STEP);

#pragma unroll
    for (int panel = 0; panel < PANELS; ++panel) {
      const int w = first_of_group<GROUP>(panel);
      const bool is_all_zeros = w >= vectors.count || first >= w + GROUP + vectors.reach;
      if (!is_all_zeros) multiply_step(row_entries, vector_entries, w, dots[panel]);
    }
#pragma unroll
    for (int j = 0; j < STEP; ++j) {
      const Real x = row_entries[threadIdx.x][j];
      squared_norm += x * x;
    }
    __syncthreads();  // Everyone has finished with these columns.
  }
  return squared_norm;
}

template <typename Real>
struct RowSquares {
  Real leverage;      // This is |x factor|^2.
  Real squared_norm;  // This is |x|^2.
};

// Return both sums of squares for this thread's row x. `row` and `scales` are as in `tile_dots`.
//
// The factor is (n_columns, order). It has only zeros more than `n_below` places below its
// diagonal, and those are skipped. Each round reads the rows again, and takes PANELS times 32 of
// the factor's columns. All threads must call, and only once.
template <typename Stored, int PANELS, typename Real>
__device__ RowSquares<Real> tile_leverage(const Matrix& X, int64 row, const double* scales,
                                          const Real* factor, int order, int n_below) {
  constexpr int GROUP = 8;
  constexpr int WIDTH = PANELS * WARPS * GROUP;
  __shared__ Real shares[WARPS][THREADS];  // Each warp sums the squares of its own products.
  const int warp = threadIdx.x / WARP;
#pragma unroll
  for (int a = 0; a < LANE_ROWS; ++a) shares[warp][lane_row(a)] = 0;

  Real squared_norm = 0;
  for (int first = 0; first < order; first += WIDTH) {
    const int count = smaller(order - first, WIDTH);
    const Vectors<Real> columns{factor + first, order, 1, count, first + n_below};
    Real dots[PANELS][LANE_ROWS][GROUP] = {};
    // The last round reads the whole row, so its norm is the one to keep.
    squared_norm = tile_dots<Stored>(X, row, scales, columns, dots);

#pragma unroll
    for (int a = 0; a < LANE_ROWS; ++a) {
      Real sum = 0;
#pragma unroll
      for (int panel = 0; panel < PANELS; ++panel) {
#pragma unroll
        for (int b = 0; b < GROUP; ++b) sum += dots[panel][a][b] * dots[panel][a][b];
      }
      shares[warp][lane_row(a)] += sum;
    }
  }
  __syncthreads();  // Every warp has left its shares.

  Real leverage = 0;
  for (int other = 0; other < WARPS; ++other) leverage += shares[other][threadIdx.x];
  return {leverage, squared_norm};
}

// A list of rows may come in runs, each with a factor of its own. Run k is rows[run_edges[k]] up to
// rows[run_edges[k + 1]], and the blocks from first_blocks[k] on work on it. If `rows` is null, the
// list is 0, 1, 2 and so on.
#define RUN_PARAMETERS \
  const int64 *rows, const int64 *run_edges, const int64 *first_blocks, int n_runs
#define RUN_FIELDS rows, run_edges, first_blocks, n_runs

// This thread's place in such a list.
struct RunPlace {
  int run;
  int64 row;    // This is NO_ROW past the end of the run.
  int64 index;  // This counts from the start of the first run.

  __device__ RunPlace(RUN_PARAMETERS) {
    run = find_interval(first_blocks, n_runs, int64(blockIdx.x));
    const int64 in_run = (blockIdx.x - first_blocks[run]) * THREADS + threadIdx.x;
    const int64 in_list = run_edges[run] + in_run;
    index = in_list - run_edges[0];
    row = NO_ROW;
    if (in_list < run_edges[run + 1]) row = rows ? rows[in_list] : in_list;
  }
};
