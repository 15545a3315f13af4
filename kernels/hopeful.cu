// Which candidates' first odds are not above their bounds. An overflowed bound rules nothing out.
#include "random.cuh"

__global__ void __launch_bounds__(THREADS)
    hopeful(const int64* __restrict__ rows, int64 n_rows, const double* __restrict__ bounds,
            int64 key, int64 start, bool* __restrict__ passed) {
  const int64 index = global_thread();
  if (index < n_rows) passed[index] = !(first_odds(key, start + rows[index]) > bounds[index]);
}
