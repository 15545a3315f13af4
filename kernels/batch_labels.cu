// Label each row with the FastRegVol batch in which its clock first ticks. That is the last b for
// which edges[b] is at most the level of the tick.
//
// Grid:   enough blocks for one thread to each row.
// Block:  THREADS threads.
// Shared: none.
#include "random.cuh"

__global__ void __launch_bounds__(THREADS)
    batch_labels(int64 key,
                 int64 start,  // the position of row 0 in the pool
                 int64 n_rows,
                 const double* __restrict__ edges,  // (n_edges), rising
                 int n_edges,
                 int* __restrict__ labels) {  // (n_rows)
  const int64 row = global_thread();
  if (row >= n_rows) return;
  const double level = first_tick(key, start + row);
  labels[row] = find_interval(edges, n_edges, level);
}
