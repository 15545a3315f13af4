"""Predictions for every row of a pool, made block by block wherever the rows live."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from gpuvol.protocol import Block, Pool
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import Floats, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.moments import Moments, Scaling


def predictions(pool: Pool, coef: Floats) -> Floats:
    return np.concatenate(pool.fold(lambda block: [block.times(coef)], list.__add__))


def spreads(pool: Pool, fits: Sequence[Fit]) -> Floats:
    """Each prediction's standard deviation, with a column for each fit."""
    return np.concatenate(pool.fold(partial(_spreads, fits), list.__add__))


def _spreads(fits: Sequence[Fit], block: Block) -> list[Floats]:
    pieces = spans(block.shape[0], block_rows(block.shape[1]) // 4)
    parts = (block.take(np.arange(piece.start, piece.stop))[:, 1:] for piece in pieces)
    return [np.column_stack([fit.std(rows) for fit in fits]) for rows in parts]


def matrix_predictions(pool: Pool, scaling: Scaling, coef: Floats) -> tuple[Floats, Moments]:
    """For columns that are yet to be standardized. The same pass finds their moments."""
    found = pool.fold(lambda block: [(_times(block, scaling, coef), block.moments())], list.__add__)
    values, moments = zip(*found, strict=True)
    return np.concatenate(values), reduce(Moments.merged, moments)


def _times(block: Block, scaling: Scaling, coef: Floats) -> Floats:
    """The scaling goes into the coefficients, so that sparse rows stay sparse."""
    with np.errstate(all="ignore"):
        slopes = np.zeros((block.shape[1], *coef.shape[1:]))
        slopes[scaling.columns] = (coef[1:].T / scaling.scales).T
        values = block.times(slopes) + (coef[0] - scaling.means @ slopes[scaling.columns])
        odd = np.unique(np.nonzero(~np.isfinite(values))[0])  # rows with a blank
        for span in spans(len(odd), block_rows(block.shape[1])):
            values[odd[span]] = scaling.applied(block.take(odd[span])) @ coef
    return values
