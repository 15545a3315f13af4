// The moments of part of a column, as in gpuvol/linalg/moments.py.
#pragma once
#include "common.cuh"

// A summary of some entries, none of them NaN. In memory it is MOMENT_FIELDS numbers in this order.
struct Moments {
  double n_filled, mean, spread, low, high;
};
static_assert(sizeof(Moments) == MOMENT_FIELDS * sizeof(double));

__device__ inline Moments moments_of_nothing() {
  const double infinity = __uint_as_float(0x7f800000);
  return {0, 0, 0, infinity, -infinity};
}

__device__ inline Moments load_moments(const double* array, int64 index) {
  const double* fields = array + index * MOMENT_FIELDS;
  return {fields[0], fields[1], fields[2], fields[3], fields[4]};
}

__device__ inline void store_moments(double* array, int64 index, Moments moments) {
  double* fields = array + index * MOMENT_FIELDS;
  fields[0] = moments.n_filled;
  fields[1] = moments.mean;
  fields[2] = moments.spread;
  fields[3] = moments.low;
  fields[4] = moments.high;
}
