// The batch in which each row's clock first ticks: the last b with edges[b] <= its level.
#include "random.cuh"

__global__ void __launch_bounds__(THREADS)
    batch_labels(int64 key, int64 start, int64 n_rows, const double* __restrict__ edges,
                 int n_edges, int* __restrict__ labels) {
  const int64 row = global_thread();
  if (row < n_rows) labels[row] = place_among(edges, n_edges, first_tick(key, start + row));
}
