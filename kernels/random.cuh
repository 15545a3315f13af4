// The same bits as gpuvol/runtime/clocks.py.
#pragma once
#include "common.cuh"

__device__ inline uint64 mix(uint64 bits) {
  bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
  bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
  return bits ^ (bits >> 31);
}

__device__ inline double uniform(int64 key, int64 stream, int64 index) {
  constexpr uint64 GOLDEN = 0x9E3779B97F4A7C15ull;
  const uint64 seed = mix(uint64(key) + uint64(stream) * GOLDEN);
  return double(mix(seed + uint64(index) * GOLDEN) >> 11) / double(1ull << 53);
}

__device__ inline double first_tick(int64 key, int64 row) { return uniform(key, 0, row); }

__device__ inline double first_odds(int64 key, int64 row) {
  const double u = uniform(key, 1, row);
  return u / (1 - u > H_MIN ? 1 - u : H_MIN);
}
