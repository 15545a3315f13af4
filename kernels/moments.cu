// Compute the moments of each part of each column of X, leaving out NaN, in one read of X.
//
// Part p has the rows p, p + n_parts, p + 2 n_parts and so on. The launcher chooses enough parts to
// fill the device, however few columns there are. `merge_moments` then joins them.
//
// Grid:   enough blocks for one thread to each part of each column.
// Block:  THREADS threads.
// Shared: none.
#include "moments.cuh"

// Sums of the entries' deviations from the first entry, and of their squares.
//
// The first entry is within sqrt(count) standard deviations of the mean, so the variance loses few
// digits to cancellation. The unit is the largest deviation so far, so no square overflows.
struct Deviations {
  double sum = 0;
  double sum_of_squares = 0;
  double unit = 1e-300;  // This keeps its reciprocal finite.
  double inverse_unit = 1e300;

  __device__ void add(double deviation) {
    if (fabs(deviation) > unit) {
      inverse_unit = 1 / fabs(deviation);
      const double shrinkage = unit * inverse_unit;
      sum *= shrinkage;
      sum_of_squares *= shrinkage * shrinkage;
      unit = fabs(deviation);
    }
    const double scaled = deviation * inverse_unit;
    sum += scaled;
    sum_of_squares += scaled * scaled;
  }
};

__global__ void __launch_bounds__(THREADS)
    moments(MATRIX_PARAMETERS, int64 n_rows, int64 n_parts,
            double* __restrict__ parts) {  // (n_columns, n_parts, MOMENT_FIELDS)
  const Matrix X{MATRIX_FIELDS};
  const int64 thread = global_thread();
  if (thread >= n_parts * n_columns) return;

  // Neighbouring threads load neighbouring addresses.
  const bool is_column_major = X.is_column_major();
  const int column = int(is_column_major ? thread / n_parts : thread % n_columns);
  const int64 part = is_column_major ? thread % n_parts : thread / n_columns;

  Moments result = moments_of_nothing();
  Deviations deviations;
  double first_entry = 0;
  for (int64 row = part; row < n_rows; row += n_parts) {
    const double entry = X(row, column);
    const bool is_number = entry == entry;
    if (!is_number) continue;
    if (result.n_filled == 0) first_entry = entry;
    result.n_filled += 1;
    result.low = fmin(result.low, entry);
    result.high = fmax(result.high, entry);
    deviations.add(entry - first_entry);
  }

  if (result.n_filled > 0) {
    const double mean_deviation = deviations.sum / result.n_filled;
    const double mean_square = deviations.sum_of_squares / result.n_filled;
    const double variance = fmax(mean_square - mean_deviation * mean_deviation, 0.0);
    result.mean = first_entry + mean_deviation * deviations.unit;
    result.spread = sqrt(variance) * deviations.unit;
  }
  store_moments(parts, column * n_parts + part, result);
}
