// Gather many groups of rows and sum the symmetric half of each group's Gram matrix.
//
// The rows are cut into pieces that never straddle two groups. A block sums one 48 x 48 tile, on
// or above the diagonal, over one piece. `sum_pieces` then adds each group's pieces in order.
#include "common.cuh"

constexpr int TILE = 48;  // gpuvol/backends/cuda/launch.py agrees
constexpr int STEP = 16;  // rows in shared memory at once
constexpr int DOWN = 16, ACROSS = THREADS / DOWN;  // threads, so each sums 3 x 6 entries

// Piece p is rows[cuts[2p]] up to rows[cuts[2p + 1]]. `parts` is n_pieces by d by d.
template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
    grams(MATRIX_PARAMETERS,
          const int64* __restrict__ rows, const int64* __restrict__ cuts,
          double* __restrict__ parts) {
  __shared__ double left[STEP][TILE], right[STEP][TILE];
  const Matrix<T> X{MATRIX_FIELDS};
  const int n_tiles = (n_columns + TILE - 1) / TILE, n_pairs = n_tiles * (n_tiles + 1) / 2;
  const int64 piece = blockIdx.x / n_pairs, stop = cuts[2 * piece + 1];
  int top = blockIdx.x % n_pairs, side = 0;
  while (top > side) top -= ++side;  // the pairs with top <= side, column by column
  top *= TILE, side *= TILE;

  const int i = threadIdx.x / ACROSS, j = threadIdx.x % ACROSS;
  double sums[TILE / DOWN][TILE / ACROSS] = {};
  for (int64 first = cuts[2 * piece]; first < stop; first += STEP) {
    __syncthreads();  // everyone has finished with the last rows
    for (int index = threadIdx.x; index < STEP * TILE; index += THREADS) {
      const int r = index / TILE, c = index % TILE;
      const int64 row = first + r < stop ? rows[first + r] : -1;
      left[r][c] = row >= 0 && top + c < n_columns ? X(row, top + c) : T(0);
      right[r][c] = row >= 0 && side + c < n_columns ? X(row, side + c) : T(0);
    }
    __syncthreads();  // the rows are loaded
#pragma unroll 2
    for (int r = 0; r < STEP; ++r) {
#pragma unroll
      for (int a = 0; a < TILE / DOWN; ++a) {
#pragma unroll
        for (int b = 0; b < TILE / ACROSS; ++b) {
          sums[a][b] += left[r][i + a * DOWN] * right[r][j + b * ACROSS];
        }
      }
    }
  }
#pragma unroll
  for (int a = 0; a < TILE / DOWN; ++a) {
#pragma unroll
    for (int b = 0; b < TILE / ACROSS; ++b) {
      const int row = top + i + a * DOWN, column = side + j + b * ACROSS;
      if (row < n_columns && column < n_columns) {
        parts[(piece * n_columns + row) * n_columns + column] = sums[a][b];
      }
    }
  }
}
