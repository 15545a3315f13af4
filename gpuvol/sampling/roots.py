"""A root of one block's Gram matrix, as accurate as a QR factor, for the least reading of its rows.

Squaring X hides the lower half of its singular values, so the Gram matrix alone will not do in
every direction. Each kind of column costs only what it needs:

    a column of zeros                   is left out                             _live_columns
    one too small or large to square    is scaled, and summed again
    the well conditioned ones           are factored from the Gram matrix
    a few that nearly depend on those   are read again as residuals             _with_second_look
    many such                           have all rows whitened and summed       _by_whitening
"""

from typing import NamedTuple

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.sampling import float32
from gpuvol.sampling.bad_entries import LARGEST_ENTRY

_SMALLEST_SCALE = 1e-300  # The reciprocal of a column's scale must not overflow.
_EIGENVALUE_FLOOR = 1e-14  # A Gram matrix cannot tell eigenvalues below this share from zero.

# A second look must know each residual to this share of the entries that it is made of. That is a
# tenth of the rounding in float32 entries, by which the rank is decided.
_RESOLUTION = 1e-8

# Up to these shares of the columns, a second look costs less than summing all of them again.
_FEW_IN_FLOAT32 = 1 / 8
_FEW_IN_FLOAT64 = 1 / 2


class Root(NamedTuple):
    """A root of a Gram matrix, with the matrix and its inverse root if they can be trusted."""

    root: Floats  # (at most d, d)
    rounding: float  # That of the sums in float32, or 0 if all were in float64.
    gram: Floats | None = None  # (d, d)
    inverse_root: Floats | None = None  # (d, r), with zeros in the rows of the columns of zeros


class _Columns(NamedTuple):
    """The m columns that are not all zeros, each divided by its length."""

    is_live: Mask  # (d,)
    lengths: Floats  # (m,)
    correlations: Floats  # (m, m), their Gram matrix

    def vectors_for_stored_rows(self, vectors: Floats) -> Floats:
        """Turn (m, k) combinations of these columns into (d, k) ones of the stored columns."""
        return factorizations.with_zero_rows(vectors / self.lengths[:, None], self.is_live)

    def root_of_stored_rows(self, root: Floats) -> Floats:
        return factorizations.with_zero_rows((root * self.lengths).T, self.is_live).T


def float32_rounding(block: Block, precision: Floats) -> float:
    """Return the rounding of a float32 Gram matrix if one is likely to do, and otherwise 0."""
    pilot = float32.run_pilot(block, precision)
    if pilot is None or pilot.n_doubtful() > _FEW_IN_FLOAT32 * block.shape[1]:
        return 0.0
    return pilot.rounding


def root_of(block: Block, gram: Floats, rounding: float) -> Root | None:
    """Factor a block, given its Gram matrix. Return None if it has a bad entry.

    `rounding` is that of a float32 Gram matrix, or else 0.
    """
    are_safe = float32.are_safe if rounding else factorizations.are_safe
    unsafe = np.flatnonzero(~are_safe(gram.diagonal()))
    peaks = block.column_peaks(unsafe) if unsafe.size else np.empty(0)
    if not np.all(peaks <= LARGEST_ENTRY):
        return None
    if not peaks.any():
        trusted = _if_trusted(gram, rounding)
        if trusted is not None:
            return trusted

    columns = _live_columns(block, gram, unsafe[peaks > 0], peaks[peaks > 0])
    n_live = len(columns.lengths)
    limit = float32.max_inflation(rounding) if rounding else factorizations.max_inflation(n_live)
    split = factorizations.split_columns(columns.correlations, limit)
    if len(split.doubtful) <= (_FEW_IN_FLOAT32 if rounding else _FEW_IN_FLOAT64) * n_live:
        root = _with_second_look(block, columns, split, rounding)
    elif rounding:  # The pilot was too hopeful.
        return root_of(block, block.gram(None), 0.0)
    else:
        root = _by_whitening(block, columns)
    return Root(columns.root_of_stored_rows(root), rounding)


def _if_trusted(gram: Floats, rounding: float) -> Root | None:
    """Return the Cholesky factor, if the columns that are not zero are all well conditioned."""
    cholesky = factorizations.trusted_cholesky(gram, is_live=gram.diagonal() != 0)
    if cholesky is None:
        return None
    root, inverse_root = cholesky
    if rounding and not float32.is_accurate(gram, inverse_root, rounding):
        return None
    return Root(root, rounding, gram, inverse_root)


def _live_columns(block: Block, gram: Floats, unsafe: Positions, peaks: Floats) -> _Columns:
    """Leave out the columns of zeros, once the `unsafe` ones are summed in units of their peaks."""
    scales = np.ones(len(gram))
    if unsafe.size:
        scales[unsafe] = np.maximum(peaks, _SMALLEST_SCALE)
        with_all, with_each_other = block.cross_gram(np.diag(1 / scales)[:, unsafe])
        with_all[unsafe] = with_each_other
        gram = gram.copy()
        gram[:, unsafe] = with_all
        gram[unsafe] = with_all.T
    is_live = gram.diagonal() > 0
    correlations, norms = factorizations.correlations(gram[np.ix_(is_live, is_live)])
    return _Columns(is_live=is_live, lengths=norms * scales[is_live], correlations=correlations)


def _with_second_look(
    block: Block, columns: _Columns, split: factorizations.Split, rounding: float
) -> Floats:
    """Complete the root of the sound columns, from the doubtful ones' residuals in float64."""
    if not split.doubtful.size:
        return split.root
    # Residuals may depend on each other in turn. A rotation gives each its own size.
    residuals = split.residuals()
    _, rotation = np.linalg.eigh(residuals.T @ columns.correlations @ residuals)
    residuals = residuals @ rotation

    def look() -> tuple[Floats, Floats]:
        """Return the residuals' parts along the whitened sound columns, and their Gram matrix."""
        with_stored, gram = block.cross_gram(columns.vectors_for_stored_rows(residuals))
        return columns.vectors_for_stored_rows(split.inverse_root).T @ with_stored, gram

    # The first Gram matrix was rounded, so the residuals still overlap the sound columns a little.
    overlaps, gram = look()
    sound_rows = split.root.copy()
    sound_rows[:, split.doubtful] += overlaps @ rotation.T
    doubt = np.sqrt(float32.MAX_ERROR) * np.linalg.norm(overlaps, axis=0)
    if rounding and np.any(doubt > _RESOLUTION * np.abs(residuals).sum(axis=0)):
        residuals = residuals - split.inverse_root @ overlaps
        overlaps, gram = look()
        sound_rows[:, split.doubtful] += overlaps @ rotation.T

    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    remainder = (gram - overlaps.T @ overlaps) / np.outer(lengths, lengths)
    doubtful_rows = np.zeros((len(gram), len(residuals)))
    doubtful_rows[:, split.doubtful] = (_semidefinite_root(remainder) * lengths) @ rotation.T
    return np.vstack([sound_rows, doubtful_rows])


def _by_whitening(block: Block, columns: _Columns) -> Floats:
    """Whiten the rows by the first Gram matrix, which lifts small singular values by up to 1e7.

    The Gram matrix of the whitened rows then resolves them. This is the shifted CholeskyQR of
    Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa (2020).
    """
    correlations = columns.correlations
    shift = _EIGENVALUE_FLOOR * np.linalg.norm(correlations, ord=np.inf)
    first_root = factorizations.cholesky(correlations + shift * np.eye(len(correlations)))
    whiten = columns.vectors_for_stored_rows(factorizations.invert_upper(first_root))
    return _semidefinite_root(block.gram(whiten)) @ first_root


def _semidefinite_root(gram: Floats) -> Floats:
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    return (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T
