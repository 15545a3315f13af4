// Add the pieces that `grams` left to each group's matrix, and mirror them to make it whole.
#include "common.cuh"

// Group g has the pieces from firsts[g] up to firsts[g + 1]. `out` is n_groups by d by d.
__global__ void __launch_bounds__(THREADS)
    sum_pieces(const double* __restrict__ parts, const int64* __restrict__ firsts, int64 n_groups,
               int64 d, double* __restrict__ out) {
  const int64 stride = int64(gridDim.x) * THREADS;
  for (int64 index = global_thread(); index < n_groups * d * d; index += stride) {
    const int64 group = index / (d * d), i = index / d % d, j = index % d;
    const int64 place = i < j ? i * d + j : j * d + i;
    double sum = 0;
    for (int64 piece = firsts[group]; piece < firsts[group + 1]; ++piece) {
      sum += parts[piece * d * d + place];
    }
    out[index] += sum;
  }
}
