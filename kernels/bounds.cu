// Bound each listed row's leverage from above, in float32 arithmetic.
//
// Workstation GPUs run float32 up to 64 times as fast as float64. The proof that the margin covers
// all rounding is in gpuvol/linalg/float32_bounds.py, and holds for sums in any order. The rows
// come in runs (see `RunPlace`), and each run has its own scales, factor and margin.
//
// Grid:   one block for each tile of THREADS rows of a run.
// Block:  THREADS threads, one to a row.
// Shared: 10.5 KiB, static, in `tile_leverage`.
#include "tile.cuh"

constexpr int PANELS = 3;  // Registers hold this many in float32, so 96 columns take one read of X.

template <typename Stored>
__global__ void __launch_bounds__(THREADS, 3)
    bounds(MATRIX_PARAMETERS, RUN_PARAMETERS,
           const double* __restrict__ scales,  // (n_runs, n_columns)
           const float* __restrict__ factors,  // (n_runs, n_columns, order)
           int order, int n_below,
           double gamma,                        // the relative error of a float32 sum
           const double* __restrict__ margins,  // (n_runs), the error for a row of norm 1
           double* __restrict__ out) {          // one for each row of the runs
  constexpr double UNDERFLOW_MARGIN = 1e-12;  // This is far more than underflow can lose.
  const Matrix X{MATRIX_FIELDS};
  const RunPlace place(RUN_FIELDS);
  const double* run_scales = scales + int64(place.run) * n_columns;
  const float* factor = factors + int64(place.run) * n_columns * order;

  const auto [leverage, squared_norm] =
      tile_leverage<Stored, PANELS>(X, place.row, run_scales, factor, order, n_below);
  const double row_norm = sqrt(double(squared_norm));
  const double error = (1 + gamma) * margins[place.run] * row_norm + UNDERFLOW_MARGIN;
  const double root_of_bound = (1 + gamma) * (sqrt(double(leverage)) + error);

  if (place.row != NO_ROW) out[place.index] = root_of_bound * root_of_bound;
}
