// Make the first attempt of `pick` at a removal from each draw: take a row, and copy it out.
//
// Many blocks can then multiply that row by Z, before `pick` judges it.
//
// Grid:   one block for each draw.
// Block:  THREADS threads, which share the search.
// Shared: 1.1 KiB, static.
#include "random.cuh"
#include "take_row.cuh"

__global__ void __launch_bounds__(THREADS)
    propose(MATRIX_PARAMETERS, int64 n_rows, int64 step,
            const int64* __restrict__ keys,  // (n_draws)
            double* h,                       // (n_draws, n_rows)
            double* tile_sums,               // (n_draws, n_tiles)
            int64* __restrict__ proposed,    // (n_draws), NO_ROW where no row can go
            double* __restrict__ entries) {  // (n_draws, n_columns)
  const Matrix X{MATRIX_FIELDS};
  const int64 draw = blockIdx.x;
  const int64 n_tiles = (n_rows + THREADS - 1) / THREADS;

  const double u = uniform(keys[draw], step, 0);
  const int64 row = take_row(h + draw * n_rows, n_rows, tile_sums + draw * n_tiles, u);
  if (threadIdx.x == 0) proposed[draw] = row;
  for (int j = threadIdx.x; j < n_columns; j += THREADS) entries[draw * n_columns + j] = X(row, j);
}
