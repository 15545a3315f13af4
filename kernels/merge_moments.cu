// Join the moments of each column's parts, which `moments` has computed.
//
// The order is fixed, so results repeat exactly.
//
// Grid:   one block for each column.
// Block:  THREADS threads. Each joins some parts, and then they join their results in pairs.
// Shared: 5 KiB, static: each thread's result.
#include "moments.cuh"

// Return the moments of both sets of entries together, as Moments.merged does on the host.
__device__ inline Moments merged(Moments a, Moments b) {
  const double n_filled = a.n_filled + b.n_filled;
  const double share = b.n_filled / fmax(n_filled, 1.0);
  const double gap = b.mean - a.mean;
  // The variances within and between the sets add up. hypot adds them without overflow.
  const double within = hypot(sqrt(1 - share) * a.spread, sqrt(share) * b.spread);
  const double between = sqrt(share * (1 - share)) * gap;
  return {n_filled, a.mean + share * gap, hypot(within, between), fmin(a.low, b.low),
          fmax(a.high, b.high)};
}

__global__ void __launch_bounds__(THREADS)
    merge_moments(const double* __restrict__ parts,  // (n_columns, n_parts, MOMENT_FIELDS)
                  int64 n_parts,
                  double* __restrict__ out) {  // (n_columns, MOMENT_FIELDS)
  __shared__ Moments results[THREADS];
  const int thread = threadIdx.x;
  const int64 column = blockIdx.x;

  Moments result = moments_of_nothing();
  for (int64 part = thread; part < n_parts; part += THREADS) {
    result = merged(result, load_moments(parts, column * n_parts + part));
  }
  results[thread] = result;

  for (int span = THREADS / 2; span > 0; span /= 2) {
    __syncthreads();  // The last round's results are complete.
    if (thread < span) results[thread] = merged(results[thread], results[thread + span]);
  }
  if (thread == 0) store_moments(out, column, results[0]);
}
