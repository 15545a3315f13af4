// FastRegVol's rejection step for all stages at once. Each is a run, with its own factor.
//
// Each candidate's random odds are set against an upper bound on its leverage. One that fails
// is surely removed. The few that pass are flagged, and settled exactly later.
#include "random.cuh"
#include "tile.cuh"

template <typename T>
__global__ void __launch_bounds__(THREADS, 3)
    first_trials(MATRIX_PARAMETERS, const int64* rows, const int64* ends, const int64* blocks,
                 int n_runs, const double* __restrict__ factors, int order, int triangular,
                 int64 key, int64 start, bool* __restrict__ suspect) {
  const Matrix<T> X{MATRIX_FIELDS};
  const Tile tile(rows, ends, blocks, n_runs);
  const double* factor = factors + int64(tile.run) * n_columns * order;
  const double bound = tile_leverage(X, tile, factor, order, triangular);
  const int64 row = tile(threadIdx.x);
  if (row >= 0) suspect[tile.first + threadIdx.x - ends[0]] = first_odds(key, start + row) <= bound;
}
