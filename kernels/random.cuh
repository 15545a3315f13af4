// Counter-based random numbers, which have the same bits as those of gpuvol/cpu_kernels/clocks.py.
//
// Each is a hash of a key, a stream and an index, so any thread can compute any of them.
#pragma once
#include "common.cuh"

// Scramble 64 bits, by the output function of SplitMix64.
__device__ inline uint64 mix(uint64 bits) {
  bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
  bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
  return bits ^ (bits >> 31);
}

// Return a uniform number in [0, 1), with 53 random bits.
__device__ inline double uniform(int64 key, int64 stream, int64 index) {
  constexpr uint64 GOLDEN = 0x9E3779B97F4A7C15ull;  // This is 2^64 over the golden ratio.
  const uint64 seed = mix(uint64(key) + uint64(stream) * GOLDEN);
  const uint64 bits = mix(seed + uint64(index) * GOLDEN);
  return double(bits >> 11) / double(1ull << 53);
}

// Return the level at which a row's clock first ticks. Here `row` is a position in the pool.
__device__ inline double first_tick(int64 key, int64 row) { return uniform(key, 0, row); }

// Return the random odds u / (1 - u) that decide whether a row survives its first tick.
__device__ inline double first_odds(int64 key, int64 row) {
  const double u = uniform(key, 1, row);
  const double complement = 1 - u > H_MIN ? 1 - u : H_MIN;
  return u / complement;
}
