"""Recognize a spectrum among a pool's columns, and offer the usual ways to preprocess it.

A spectrum varies mostly by its baseline and by scattering, which say little of what is in a sample.
A derivative removes the first, and the standard normal variate the second. Either can also ruin a
fit, so `TrainingSet.fit` tries each of the `candidates`, and keeps the one with the most evidence.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuvol.linalg.row_math import NUMPY_MATH, RowMath
from gpuvol.models.geometry import Geometry, PoolSample
from gpuvol.runtime.arrays import Floats, Positions

_MIN_WIDTH = 16
_MIN_ROWS = 10  # In fewer, any columns may correlate by chance.
_MEDIAN_CORRELATION = 0.999  # In a spectrum, most neighbouring columns correlate by this much.
# Neighbours belong together if they correlate and have like scales, by these two bounds. So they do
# in a noisy stretch, if their values differ by less than the smaller scale.
_LEAST_CORRELATION = 0.9
_MAX_SCALE_RATIO = 2

# A Savitzky–Golay filter fits a parabola to about a thirtieth of the spectrum. Its result is so
# smooth that a few values for each window lose nothing, and make the fit much quicker.
_WINDOWS_IN_A_SPECTRUM = 30
_MIN_WINDOW = 7
_VALUES_IN_A_WINDOW = 4

_DERIVATIVES = {1: "first derivative", 2: "second derivative"}


class Preprocessing(NamedTuple):
    """A map of standardized rows that replaces the spectrum's columns, and keeps all others."""

    start: int  # the spectrum's first column
    means: Floats  # (w,), which with the scales give back the spectrum as it was measured
    scales: Floats
    normalizes: bool  # whether each row's spectrum gets the mean 0 and the variance 1
    derivative: int
    taps: tuple[float, ...]  # of the filter that takes it
    step: int  # between the filter's windows
    centre: Floats = np.empty(0)  # (k,), the pool's mean of the k filtered values
    spread: float = 1.0  # and their root mean square about it

    @property
    def name(self) -> str:
        steps = ["standard normal variate"] if self.normalizes else []
        if self.derivative:
            steps.append(_DERIVATIVES[self.derivative])
        return " and ".join(steps)

    @property
    def stop(self) -> int:
        return self.start + len(self.means)

    def _filtered(self, rows: Floats, math: RowMath) -> Floats:
        spectra = rows[:, self.start : self.stop] * self.scales + self.means
        if self.normalizes:
            spectra = math.normal_variates(spectra)
        n_windows = len(self.means) - len(self.taps) + 1
        total = spectra[:, : n_windows : self.step] * self.taps[0]
        for shift, tap in enumerate(self.taps[1:], start=1):
            total += spectra[:, shift : shift + n_windows : self.step] * tap
        return total

    def centred_on(self, sample: Floats) -> "Preprocessing":
        values = self._filtered(sample, NUMPY_MATH)
        spread = float(np.sqrt(values.var(axis=0).mean())) or 1.0
        return self._replace(centre=values.mean(axis=0), spread=spread)

    def __call__(self, rows: Floats, math: RowMath = NUMPY_MATH) -> Floats:
        values = (self._filtered(rows, math) - self.centre) * (1 / self.spread)
        return math.joined([rows[:, : self.start], values, rows[:, self.stop :]])

    def to_columns(self, coef: Floats) -> Floats:
        """Restate an intercept and slopes in terms of the rows themselves, if the map is linear."""
        before, of_values, after = np.split(coef[1:], [self.start, self.start + len(self.centre)])
        of_windows = np.zeros(len(self.means) - len(self.taps) + 1)
        of_windows[:: self.step] = of_values / self.spread
        of_spectrum = np.convolve(of_windows, self.taps)
        intercept = coef[0] + of_spectrum @ self.means - of_values @ self.centre / self.spread
        return np.concatenate([[intercept], before, of_spectrum * self.scales, after])


class Candidate(NamedTuple):
    """One way to preprocess a pool's spectrum, and the pool as it then is."""

    preprocessing: Preprocessing | None  # None leaves the spectrum as it is.
    pool: PoolSample

    @property
    def is_linear(self) -> bool:
        return not (self.preprocessing and self.preprocessing.normalizes)


def _find_spectrum(pool: PoolSample, means: Floats) -> Positions:
    """Return the columns of the pool's widest spectrum, or none."""
    numbers = pool.number_columns
    runs_of_numbers = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    runs = [*runs_of_numbers, *pool.declared.vectors]
    return max((_spectrum_in(run, pool.declared, means) for run in runs), key=len)


def _spectrum_in(columns: Positions, geometry: Geometry, means: Floats) -> Positions:
    """Return those of some adjacent columns that are a spectrum, without others at either end."""
    if len(columns) < _MIN_WIDTH or len(geometry.sample) < _MIN_ROWS:
        return columns[:0]
    values = geometry.sample[:, columns[0] : columns[-1] + 1]
    centred = values - values.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0).clip(1e-100)
    products = np.einsum("ij,ij->j", centred[:, :-1], centred[:, 1:])
    correlations = products / (lengths[:-1] * lengths[1:])
    if np.count_nonzero(correlations >= _MEDIAN_CORRELATION) < _MIN_WIDTH / 2:
        return columns[:0]

    scales = geometry.original_scales[columns]
    smaller = np.minimum(scales[:-1], scales[1:])
    larger = np.maximum(scales[:-1], scales[1:])
    vary_alike = (correlations > _LEAST_CORRELATION) & (larger < _MAX_SCALE_RATIO * smaller)
    gaps = np.abs(np.diff(values * scales + means[columns], axis=1)).mean(axis=0)
    is_linked = vary_alike | (gaps < smaller)
    chains = np.split(np.arange(len(columns)), np.flatnonzero(~is_linked) + 1)
    long_chains = [chain for chain in chains if len(chain) >= _MIN_WIDTH]
    if not long_chains:
        return columns[:0]
    first, last = long_chains[0][0], long_chains[-1][-1]
    is_smooth = np.median(correlations[first:last]) >= _MEDIAN_CORRELATION
    return columns[first : last + 1] if is_smooth else columns[:0]


def candidates(pool: PoolSample, means: Floats) -> list[Candidate]:
    """Return the spectrum as it is, and in five other forms. With no spectrum, return nothing.

    `means` are those of the columns before they were standardized.
    """
    spectrum = _find_spectrum(pool, means)
    if not spectrum.size:
        return []
    from scipy.signal import savgol_coeffs

    scales = pool.declared.original_scales[spectrum]
    found = [Candidate(None, _with_vector(pool, spectrum, pool.sample, scales))]
    half_window = len(spectrum) // (2 * _WINDOWS_IN_A_SPECTRUM)
    window = max(2 * half_window + 1, _MIN_WINDOW)
    for normalizes, derivative in (False, 1), (False, 2), (True, 0), (True, 1), (True, 2):
        taps = savgol_coeffs(window, 2, derivative, use="dot") if derivative else np.ones(1)
        preprocessing = Preprocessing(
            start=int(spectrum[0]),
            means=means[spectrum] / scales.max(),  # In this unit no square overflows.
            scales=scales / scales.max(),
            normalizes=normalizes,
            derivative=derivative,
            taps=tuple(taps.tolist()),
            step=max(len(taps) // _VALUES_IN_A_WINDOW, 1),
        ).centred_on(pool.sample)
        sample = preprocessing(pool.sample)
        even_scales = np.ones(len(preprocessing.centre))
        found.append(Candidate(preprocessing, _with_vector(pool, spectrum, sample, even_scales)))
    return found


def _with_vector(
    pool: PoolSample, spectrum: Positions, sample: Floats, scales: Floats
) -> PoolSample:
    """Return the pool with a sample in which a vector of these scales replaces the spectrum."""
    declared = pool.declared
    start, stop = spectrum[0], spectrum[-1] + 1

    def moved(columns: Positions) -> Positions:
        others = columns[(columns < start) | (columns >= stop)]
        return np.where(others < start, others, others + len(scales) - len(spectrum))

    def spliced(by_column: Floats, middle: Floats) -> Floats:
        return np.concatenate([by_column[:start], middle, by_column[stop:]])

    vectors = [*map(moved, declared.vectors), start + np.arange(len(scales))]
    geometry = Geometry(
        sample=sample,
        categories=tuple(map(moved, declared.categories)),
        vectors=tuple(columns for columns in vectors if columns.size),
        original_scales=spliced(declared.original_scales, scales),
        has_spectrum=True,
    )
    # A filtered value's rounding is only roughly a column's, which is enough to judge a rank.
    precision = spliced(pool.precision, pool.precision[spectrum][: len(scales)])
    return replace(
        pool,
        precision=precision,
        declared=geometry,
        number_columns=moved(pool.number_columns),
    )
