"""Predictions for every row of a pool, made block by block wherever the rows live."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpuvol.protocol import Block, Pool
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import Floats, spans
from gpuvol.runtime.memory import block_rows


def predictions(pool: Pool, coef: Floats) -> Floats:
    return np.concatenate(pool.fold(lambda block: [block.times(coef)], list.__add__))


def spreads(pool: Pool, fits: Sequence[Fit]) -> Floats:
    """Each prediction's standard deviation, with a column for each fit."""
    return np.concatenate(pool.fold(partial(_spreads, fits), list.__add__))


def _spreads(fits: Sequence[Fit], block: Block) -> list[Floats]:
    pieces = spans(block.shape[0], block_rows(block.shape[1]) // 4)
    parts = (block.take(np.arange(piece.start, piece.stop))[:, 1:] for piece in pieces)
    return [np.column_stack([fit.std(rows) for fit in fits]) for rows in parts]
