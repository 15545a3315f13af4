// FastRegVol's rejection step for a whole stage of candidates at once.
//
// Each candidate's random odds are set against an upper bound on its leverage. One that fails
// is surely removed. The few that pass are flagged, and settled exactly later.
#include "random.cuh"
#include "tile.cuh"

template <typename T>
__global__ void __launch_bounds__(THREADS, 3)
    first_trials(const T* data, int64 row_stride, int64 column_stride, int n_columns,
                 const int64* __restrict__ rows, int64 n_rows, const double* __restrict__ factor,
                 int order, int triangular, int64 key, int64 start, bool* __restrict__ suspect) {
  const Matrix<T> X{data, row_stride, column_stride, n_columns};
  const int64 first = int64(blockIdx.x) * THREADS;
  const auto row_of = [=](int r) { return first + r < n_rows ? rows[first + r] : -1; };
  const double bound = tile_leverage(X, row_of, factor, order, triangular);
  if (global_thread() < n_rows) {
    suspect[global_thread()] = first_odds(key, start + rows[global_thread()]) <= bound;
  }
}
