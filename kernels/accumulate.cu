// Running sums of a stack of matrices, in place. A thread takes one entry through them all.
#include "common.cuh"

// Matrix k gains bases[base_of[k]], or for -1 the matrix before it. `bases` may overlap `stack`.
__global__ void __launch_bounds__(THREADS)
    accumulate(double* stack, int64 height, int64 size, const double* bases,
               const int64* __restrict__ base_of) {
  const int64 entry = global_thread();
  for (int64 k = 0; entry < size && k < height; ++k) {
    const double* base = base_of[k] < 0 ? stack + (k - 1) * size : bases + base_of[k] * size;
    stack[k * size + entry] += base[entry];
  }
}
