"""Predictions for every row of a pool, made block by block wherever the rows live."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from gpuvol.backends.derived import DerivedPool
from gpuvol.protocol import Block, Pool
from gpuvol.regression.fit import Fit
from gpuvol.runtime.arrays import Floats, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.moments import Moments, Scaling
from gpuvol.runtime.threads import parallel_map
from gpuvol.runtime.wording import counted

OfRows = Callable[[Fit, Floats], Floats]  # such as `Fit.std`


def predictions(pool: Pool, fits: Sequence[Fit]) -> Floats:
    """With a column for each fit."""
    if any(fit.curve for fit in fits):
        return for_each_row(pool, fits, Fit.predict)
    coef = np.column_stack([fit.coef for fit in fits])
    parts: list[Floats] = pool.fold(lambda block: [block.times(coef)], list.__add__)
    return _from_levels(fits, parts)


def matrix_predictions(pool: Pool, scaling: Scaling, fits: Sequence[Fit]) -> tuple[Floats, Moments]:
    """The same for columns that are yet to be standardized, and their moments."""
    if any(fit.curve for fit in fits):
        moments = pool.fold(lambda block: block.moments(), Moments.merged)
        return predictions(DerivedPool(pool, scaling=scaling), fits), moments
    coef = np.column_stack([fit.coef for fit in fits])
    found = pool.fold(lambda block: [(_times(block, scaling, coef), block.moments())], list.__add__)
    levels, parts = zip(*found, strict=True)
    return _from_levels(fits, levels), reduce(Moments.merged, parts)


def _from_levels(fits: Sequence[Fit], parts: Sequence[Floats]) -> Floats:
    return np.column_stack(list(map(Fit.from_level, fits, np.concatenate(parts).T)))


def _times(block: Block, scaling: Scaling, coef: Floats) -> Floats:
    """The scaling goes into the coefficients, so that sparse rows stay sparse."""
    with np.errstate(all="ignore"):
        slopes = np.zeros((block.shape[1], coef.shape[1]))
        slopes[scaling.columns] = coef[1:] / scaling.scales[:, None]
        values = block.times(slopes) + (coef[0] - scaling.means @ slopes[scaling.columns])
        odd = np.flatnonzero(~np.isfinite(values).all(axis=1))  # rows with a blank
        for span in spans(len(odd), block_rows(block.shape[1])):
            values[odd[span]] = scaling.applied(block.take(odd[span])) @ coef
    return values


def for_each_row(pool: Pool, fits: Sequence[Fit], function: OfRows) -> Floats:
    """The fits' results side by side."""
    return np.concatenate(pool.fold(partial(_in_pieces, fits, function), list.__add__))


def _in_pieces(fits: Sequence[Fit], function: OfRows, block: Block) -> list[Floats]:
    widest = max(block.shape[1], *(len(fit.curve.anchors) for fit in fits if fit.curve), 1)

    def work_on(span: slice) -> Floats:
        rows = block.take(np.arange(span.start, span.stop))[:, 1:]
        with np.errstate(all="ignore"):  # callers look for what infinity in a row has given
            return np.column_stack([function(fit, rows) for fit in fits])

    first, *rest = spans(block.shape[0], block_rows(widest) // 16) or [slice(0, 0)]
    # The first piece goes alone, and leaves what the fits remember for the others.
    return [work_on(first), *parallel_map(work_on, rest, work=block.shape[0] * widest**2)]


def count_negatives(fit: Fit, values: Floats) -> int:
    """Without those that are 0 but for rounding."""
    return int((values < -1e-9 * fit.unit).sum())


def on_negatives(fit: Fit, count: int, option: str) -> list[str]:
    if not (count and fit.positive):
        return []
    return [
        f"every label is positive, but there {'are' if count > 1 else 'is'} "
        f"{counted(count, 'negative prediction')}; {option} fits the logarithm, and gives none"
    ]
