// Compute the upper half of the Gram matrix of each of many pieces of a list of rows.
//
// The launcher cuts groups of rows, such as FastRegVol's batches, into pieces that never straddle
// two groups. `sum_pieces` then adds up each group's pieces, in order. Here a tile is a square of
// a Gram matrix, and not the tile of rows that it is elsewhere.
//
// The products are in the type Real, and so is their sum over a run of 256 rows. The runs are added
// up in float64. Float32 holds such a sum exactly if the entries are 8-bit integers.
//
// Grid:   one block for each piece and each 48 x 48 tile on or above the diagonal.
// Block:  THREADS threads, laid out 16 x 8. Each sums 3 x 6 entries of the tile in registers.
// Shared: at most 12 KiB, static: the tile's two ranges of columns, for 16 rows.
#include "common.cuh"

constexpr int TILE = GRAM_TILE;
constexpr int STEP = 16;  // This many rows are in shared memory at once.
constexpr int RUN = 256;
constexpr int THREADS_DOWN = 16;
constexpr int THREADS_ACROSS = THREADS / THREADS_DOWN;
constexpr int SUMS_DOWN = TILE / THREADS_DOWN;
constexpr int SUMS_ACROSS = TILE / THREADS_ACROSS;

template <typename T, typename Real>
__global__ void __launch_bounds__(THREADS, 4)
    grams(MATRIX_PARAMETERS, const int64* __restrict__ rows,
          const int64* __restrict__ pieces,    // (n_pieces, 2), a start and a stop in `rows`
          double* __restrict__ piece_grams) {  // (n_pieces, n_columns, n_columns)
  __shared__ Real left[STEP][TILE], right[STEP][TILE];
  const Matrix<T> X{MATRIX_FIELDS};
  const int tiles_across = (n_columns + TILE - 1) / TILE;
  const int tiles_per_piece = tiles_across * (tiles_across + 1) / 2;
  const int64 piece = blockIdx.x / tiles_per_piece;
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

  const int i = threadIdx.x / THREADS_ACROSS;
  const int j = threadIdx.x % THREADS_ACROSS;
  Real sums[SUMS_DOWN][SUMS_ACROSS] = {};
  double totals[SUMS_DOWN][SUMS_ACROSS] = {};  // These have the runs that are over.
  const int64 start = pieces[2 * piece];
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
    for (int index = threadIdx.x; index < STEP * TILE; index += THREADS) {
      const int r = index / TILE;
      const int c = index % TILE;
      const int64 row = first + r < stop ? rows[first + r] : NO_ROW;
      const bool has_row = row != NO_ROW;
      left[r][c] = has_row && left_start + c < n_columns ? X(row, left_start + c) : T(0);
      right[r][c] = has_row && right_start + c < n_columns ? X(row, right_start + c) : T(0);
    }
    __syncthreads();  // The rows are loaded.
#pragma unroll 2
    for (int r = 0; r < STEP; ++r) {
#pragma unroll
      for (int a = 0; a < SUMS_DOWN; ++a) {
#pragma unroll
        for (int b = 0; b < SUMS_ACROSS; ++b) {
          sums[a][b] += left[r][i + a * THREADS_DOWN] * right[r][j + b * THREADS_ACROSS];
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
