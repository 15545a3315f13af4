// Add to each group's matrix the Gram matrices of its pieces, which `grams` has computed.
//
// Those have only their upper halves, which are mirrored here. The pieces are added in order, so
// results repeat exactly.
//
// Grid:   any number of blocks, which stride over the entries of `out`.
// Block:  THREADS threads.
// Shared: none.
#include "common.cuh"

// Group g has the pieces from first_pieces[g] up to first_pieces[g + 1].
__global__ void __launch_bounds__(THREADS)
    sum_pieces(const double* __restrict__ piece_grams,  // (n_pieces, d, d)
               const int64* __restrict__ first_pieces,  // (n_groups + 1)
               int64 n_groups, int64 d,
               double* __restrict__ out) {  // (n_groups, d, d)
  const int64 stride = int64(gridDim.x) * THREADS;
  for (int64 index = global_thread(); index < n_groups * d * d; index += stride) {
    const int64 group = index / (d * d);
    const int64 i = index / d % d;
    const int64 j = index % d;
    const int64 upper_entry = i < j ? i * d + j : j * d + i;
    double sum = 0;
    for (int64 piece = first_pieces[group]; piece < first_pieces[group + 1]; ++piece) {
      sum += piece_grams[piece * d * d + upper_entry];
    }
    out[index] += sum;
  }
}
