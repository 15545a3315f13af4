// Compute the upper half of the Gram matrix of each of many pieces of a list of rows.
//
// The launcher cuts groups of rows, such as FastRegVol's batches, into pieces that never straddle
// two groups. `sum_pieces` then adds up each group's pieces, in order. Here a tile is a square of
// a Gram matrix, and not the tile of rows that it is elsewhere.
//
// The products are in the type Real, and so is their sum over a run of 256 rows. The runs are added
// up in float64. Float32 holds such a sum exactly if the entries are 8-bit integers.
//
// While one step of 16 rows is multiplied, the loads of the next are in flight, and so are the
// positions of the rows after those.
//
// Grid:   one block for each piece and each 48 x 48 tile on or above the diagonal.
// Block:  THREADS threads, laid out 16 x 8. Each sums 3 x 6 entries of the tile in registers.
// Shared: at most 12.3 KiB, static: the tile's two ranges of columns, for 16 rows.
#include "common.cuh"

constexpr int TILE = GRAM_TILE;
constexpr int STEP = 16;  // This many rows are in shared memory at once.
constexpr int RUN = 256;
constexpr int THREADS_DOWN = 16;
constexpr int THREADS_ACROSS = THREADS / THREADS_DOWN;
constexpr int SUMS_DOWN = TILE / THREADS_DOWN;
constexpr int SUMS_ACROSS = TILE / THREADS_ACROSS;

constexpr int ROW_THREADS = 16;  // This many threads load each row.
constexpr int COLUMN_THREADS = THREADS / ROW_THREADS;  // This many load each column.
constexpr int ROWS_EACH = STEP / COLUMN_THREADS;
constexpr int COLUMNS_EACH = TILE / ROW_THREADS;

// What one thread carries from global to shared memory in a step, for one side of the tile.
template <typename Stored>
struct Cargo {
  int start;  // This is the side's first column.
  int r, c;   // This is the thread's place among the step's rows and the side's columns.
  int64 column_offsets[COLUMNS_EACH];
  Stored fetched[COLUMNS_EACH][ROWS_EACH];

  __device__ Cargo(const Matrix& X, int start, int r, int c) : start(start), r(r), c(c) {
#pragma unroll
    for (int k = 0; k < COLUMNS_EACH; ++k) {
      column_offsets[k] = X.column_offset(start + c + k * ROW_THREADS);
    }
  }

  // Start the loads from these rows. Nothing here waits for them.
  __device__ void fetch(const Matrix& X, const int64 (&row_offsets)[ROWS_EACH]) {
#pragma unroll
    for (int m = 0; m < ROWS_EACH; ++m) {
#pragma unroll
      for (int k = 0; k < COLUMNS_EACH; ++k) {
        fetched[k][m] = X.fetch<Stored>(row_offsets[m], column_offsets[k]);
      }
    }
  }

  // Put what was fetched into shared memory, with zeros after the first `n_rows` rows.
  template <typename Real>
  __device__ void store(const Matrix& X, int64 n_rows, Real (&side)[STEP][TILE + 1]) const {
#pragma unroll
    for (int k = 0; k < COLUMNS_EACH; ++k) {
      const int column = c + k * ROW_THREADS;
      Real entries[ROWS_EACH];
      X.convert(fetched[k], start + column, entries);
#pragma unroll
      for (int m = 0; m < ROWS_EACH; ++m) {
        const int row = r + m * COLUMN_THREADS;
        side[row][column] = row < n_rows ? entries[m] : 0;
      }
    }
  }
};

template <typename Stored, typename Real>
__global__ void __launch_bounds__(THREADS, 4)
    grams(MATRIX_PARAMETERS, const int64* __restrict__ rows,
          const int64* __restrict__ pieces,    // (n_pieces, 2), a start and a stop in `rows`
          double* __restrict__ piece_grams) {  // (n_pieces, n_columns, n_columns)
  __shared__ Real sides[2][STEP][TILE + 1];  // The odd pitch spreads a column over all banks.
  const Matrix X{MATRIX_FIELDS};
  const int tiles_across = (n_columns + TILE - 1) / TILE;
  const int tiles_per_piece = tiles_across * (tiles_across + 1) / 2;
  const int64 piece = blockIdx.x / tiles_per_piece;
  const int64 start = pieces[2 * piece];
  const int64 stop = pieces[2 * piece + 1];

  // The tiles are numbered column by column, and column c has c + 1 of them.
  int tile_row = blockIdx.x % tiles_per_piece;
  int tile_column = 0;
  while (tile_row > tile_column) {
    ++tile_column;
    tile_row -= tile_column;
  }
  const int left_start = tile_row * TILE;
  const int right_start = tile_column * TILE;

  // A tile on the diagonal has the same columns on both sides, and loads them once.
  const bool has_two_sides = tile_row != tile_column;
  auto& left = sides[0];
  auto& right = sides[has_two_sides];

  // Neighbouring threads load neighbouring addresses.
  const int r = X.is_column_major() ? threadIdx.x % COLUMN_THREADS : threadIdx.x / ROW_THREADS;
  const int c = X.is_column_major() ? threadIdx.x / COLUMN_THREADS : threadIdx.x % ROW_THREADS;
  Cargo<Stored> left_cargo(X, left_start, r, c);
  Cargo<Stored> right_cargo(X, right_start, r, c);

  int64 next_rows[ROWS_EACH];
  const auto look_up_rows = [&](int64 first) {
#pragma unroll
    for (int m = 0; m < ROWS_EACH; ++m) {
      const int64 index = first + r + m * COLUMN_THREADS;
      next_rows[m] = index < stop ? rows[index] : NO_ROW;
    }
  };
  const auto fetch_next_rows = [&] {
    int64 row_offsets[ROWS_EACH];
#pragma unroll
    for (int m = 0; m < ROWS_EACH; ++m) row_offsets[m] = X.row_offset(next_rows[m]);
    left_cargo.fetch(X, row_offsets);
    if (has_two_sides) right_cargo.fetch(X, row_offsets);
  };
  look_up_rows(start);
  fetch_next_rows();
  look_up_rows(start + STEP);

  const int i = threadIdx.x / THREADS_ACROSS;
  const int j = threadIdx.x % THREADS_ACROSS;
  Real sums[SUMS_DOWN][SUMS_ACROSS] = {};
  double totals[SUMS_DOWN][SUMS_ACROSS] = {};  // These have the runs that are over.
  for (int64 first = start; first < stop; first += STEP) {
    if (sizeof(Real) == 4 && (first - start) % RUN == 0) {
#pragma unroll
      for (int a = 0; a < SUMS_DOWN; ++a) {
#pragma unroll
        for (int b = 0; b < SUMS_ACROSS; ++b) {
          totals[a][b] += sums[a][b];
          sums[a][b] = 0;
        }
      }
    }
    __syncthreads();  // Everyone has finished with the last rows.
    left_cargo.store(X, stop - first, left);
    if (has_two_sides) right_cargo.store(X, stop - first, right);
    __syncthreads();  // The rows are loaded.
    fetch_next_rows();
    look_up_rows(first + 2 * STEP);

#pragma unroll 4
    for (int row = 0; row < STEP; ++row) {
#pragma unroll
      for (int a = 0; a < SUMS_DOWN; ++a) {
#pragma unroll
        for (int b = 0; b < SUMS_ACROSS; ++b) {
          sums[a][b] += left[row][i + a * THREADS_DOWN] * right[row][j + b * THREADS_ACROSS];
        }
      }
    }
  }

#pragma unroll
  for (int a = 0; a < SUMS_DOWN; ++a) {
#pragma unroll
    for (int b = 0; b < SUMS_ACROSS; ++b) {
      const int row = left_start + i + a * THREADS_DOWN;
      const int column = right_start + j + b * THREADS_ACROSS;
      if (row < n_columns && column < n_columns) {
        piece_grams[(piece * n_columns + row) * n_columns + column] = totals[a][b] + sums[a][b];
      }
    }
  }
}
