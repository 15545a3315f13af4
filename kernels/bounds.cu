// Bound each listed row's leverage from above, in float32 arithmetic.
//
// Workstation GPUs run float32 up to 64 times as fast as float64. The proof that the margin covers
// all rounding is in gpuvol/linalg/float32_bounds.py. The rows come in runs (see `RunTile`), and
// each run has its own scales, factor and margin.
//
// Grid:   one block for each tile of THREADS rows of a run.
// Block:  THREADS threads, one to a row.
// Shared: 5.5 KiB, static, in `tile_dots`.
#include "tile.cuh"

// A Matrix whose entries are multiplied by their column's scale, and then rounded to float32.
template <typename T>
struct ScaledMatrix : Matrix<T> {
  const T* __restrict__ scales;

  __device__ float operator()(int64 row, int column) const {
    return float(Matrix<T>::operator()(row, column) * scales[column]);
  }
};

template <typename T>
__global__ void __launch_bounds__(THREADS, 4)
    bounds(MATRIX_PARAMETERS, RUN_PARAMETERS,
           const T* __restrict__ scales,       // (n_runs, n_columns)
           const float* __restrict__ factors,  // (n_runs, n_columns, order)
           int order, int n_below,
           double gamma,                        // the relative error of a float32 sum
           const double* __restrict__ margins,  // (n_runs), the error for a row of norm 1
           double* __restrict__ out) {          // one for each row of the runs
  constexpr double UNDERFLOW_MARGIN = 1e-12;  // This is far more than underflow can lose.
  const RunTile tile(RUN_FIELDS);
  const ScaledMatrix<T> X{{MATRIX_FIELDS}, scales + tile.run * n_columns};
  const float* factor = factors + int64(tile.run) * n_columns * order;

  float squared_norm;
  const float leverage = tile_leverage(X, tile, factor, order, n_below, &squared_norm);
  const double row_norm = sqrt(double(squared_norm));
  const double error = (1 + gamma) * margins[tile.run] * row_norm + UNDERFLOW_MARGIN;
  const double root_of_bound = (1 + gamma) * (sqrt(double(leverage)) + error);

  if (tile(threadIdx.x) == NO_ROW) return;
  out[tile.first + threadIdx.x - run_edges[0]] = root_of_bound * root_of_bound;
}
