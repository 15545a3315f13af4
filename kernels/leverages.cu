// Every row's leverage under each of several factors. The whitened rows are never stored.
#include "tile.cuh"

// One block for each tile of rows and factor. Blocks that share a tile are neighbours, so all
// but the first find it in L2. `out` is n_factors by n_rows.
template <typename T>
__global__ void __launch_bounds__(THREADS, 3)
    leverages(MATRIX_PARAMETERS, int64 n_rows,
              const double* __restrict__ factors, int n_factors, int order, int triangular,
              double* __restrict__ out) {
  const Matrix<T> X{MATRIX_FIELDS};
  const int64 which = blockIdx.x % n_factors, first = int64(blockIdx.x / n_factors) * THREADS;
  const auto row_of = [=](int r) { return first + r < n_rows ? first + r : -1; };
  const double* factor = factors + which * n_columns * order;
  const double leverage = tile_leverage(X, row_of, factor, order, triangular);
  if (first + threadIdx.x < n_rows) out[which * n_rows + first + threadIdx.x] = leverage;
}
