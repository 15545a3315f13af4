// Compute the leverage |x F|^2 of every row x under each of several factors F. The products x F
// are never stored.
//
// Grid:   one block for each tile of THREADS rows and each factor. Blocks that share a tile are
//         neighbours, so all but the first find it in the L2 cache.
// Block:  THREADS threads, one to a row.
// Shared: 16 KiB, static, in `tile_leverage`.
#include "tile.cuh"

template <typename Stored>
__global__ void __launch_bounds__(THREADS, 3)
    leverages(MATRIX_PARAMETERS, int64 n_rows,
              const double* __restrict__ factors,  // (n_factors, n_columns, order)
              int n_factors, int order, int n_below,
              double* __restrict__ out) {  // (n_factors, n_rows)
  const Matrix X{MATRIX_FIELDS};
  const int64 factor_index = blockIdx.x % n_factors;
  const double* factor = factors + factor_index * n_columns * order;
  const int64 row = int64(blockIdx.x / n_factors) * THREADS + threadIdx.x;
  const int64 row_to_read = row < n_rows ? row : NO_ROW;

  const auto squares = tile_leverage<Stored, 1>(X, row_to_read, nullptr, factor, order, n_below);
  if (row < n_rows) out[factor_index * n_rows + row] = squares.leverage;
}
