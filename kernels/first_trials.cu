// FastRegVol's rejection step: flag the suspects, which are the rows that might survive their
// first tick.
//
// A row whose random odds exceed an upper bound on its leverage is surely removed. The few others
// are flagged, and settled exactly later. All stages are tried at once: each is a run of rows (see
// `RunPlace`) with a factor of its own.
//
// Grid:   one block for each tile of THREADS rows of a run.
// Block:  THREADS threads, one to a row.
// Shared: 16 KiB, static, in `tile_leverage`.
#include "random.cuh"
#include "tile.cuh"

template <typename Stored>
__global__ void __launch_bounds__(THREADS, 3)
    first_trials(MATRIX_PARAMETERS, RUN_PARAMETERS,
                 const double* __restrict__ factors,  // (n_runs, n_columns, order)
                 int order, int n_below, int64 key,
                 int64 start,                      // the position of row 0 in the pool
                 bool* __restrict__ is_suspect) {  // one for each row of the runs
  const Matrix X{MATRIX_FIELDS};
  const RunPlace place(RUN_FIELDS);
  const double* factor = factors + int64(place.run) * n_columns * order;
  const auto squares = tile_leverage<Stored, 1>(X, place.row, nullptr, factor, order, n_below);

  if (place.row == NO_ROW) return;
  is_suspect[place.index] = first_odds(key, start + place.row) <= squares.leverage;
}
