// Compute the leverage |x F|^2 of every row x under each of several factors F. The products x F
// are never stored.
//
// Grid:   one block for each tile of THREADS rows and each factor. Blocks that share a tile are
//         neighbours, so all but the first find it in the L2 cache.
// Block:  THREADS threads, one to a row.
// Shared: up to 11 KiB, static, in `tile_dots`.
#include "tile.cuh"

template <typename T>
__global__ void __launch_bounds__(THREADS, 3)
    leverages(MATRIX_PARAMETERS, int64 n_rows,
              const double* __restrict__ factors,  // (n_factors, n_columns, order)
              int n_factors, int order, int n_below,
              double* __restrict__ out) {  // (n_factors, n_rows)
  const Matrix<T> X{MATRIX_FIELDS};
  const int64 factor_index = blockIdx.x % n_factors;
  const int64 first_row = int64(blockIdx.x / n_factors) * THREADS;
  const auto row_of = [=](int r) { return first_row + r < n_rows ? first_row + r : NO_ROW; };
  const double* factor = factors + factor_index * n_columns * order;

  const double leverage = tile_leverage(X, row_of, factor, order, n_below);
  const int64 row = first_row + threadIdx.x;
  if (row < n_rows) out[factor_index * n_rows + row] = leverage;
}
