"""Predictions for every row of a pool, made block by block wherever the rows live.

Only the responses and their variances come to this process. It turns them into labels and spreads.
"""

from collections.abc import Collection, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from gpuvol.linalg.moments import Moments, Scaling
from gpuvol.linalg.row_math import RowMath
from gpuvol.models.model import Model, Predictor, Responses
from gpuvol.protocol import Block, Pool
from gpuvol.runtime.arrays import Floats, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.design import Design

_ROUNDING = 1e-9  # A prediction below zero by this share of the labels' range counts as zero.


def pool_responses(
    pool: Pool,
    models: Sequence[Model],
    scaling: Scaling | None = None,
    *,
    with_variance: bool = False,
) -> list[Responses]:
    """Return each model's responses, in one pass.

    The pool holds the intercept and the standardized features, or a matrix that `scaling` makes so.
    """
    read_block = partial(_block_responses, _AllModels.of(models, with_variance), scaling)
    results: list[Floats] = pool.fold(read_block, list.__add__)
    return _by_model(results, with_variance)


def matrix_responses(
    matrix: Pool, models: Sequence[Model], scaling: Scaling, *, with_variance: bool
) -> tuple[list[Responses], Moments]:
    """Return what `pool_responses` does, and from the same pass the moments of the columns."""
    all_models = _AllModels.of(models, with_variance)

    def read_block(block: Block) -> list[tuple[Floats, Moments]]:
        (results,) = _block_responses(all_models, scaling, block)
        return [(results, block.moments())]

    results, block_moments = zip(*matrix.fold(read_block, list.__add__), strict=True)
    return _by_model(results, with_variance), reduce(Moments.merged, block_moments)


def predict_pool(pool: Pool, model: Model, scaling: Scaling | None = None) -> Floats:
    """Return one model's prediction for each row."""
    (responses,) = pool_responses(pool, [model], scaling)
    return model.prediction_from(responses.mean)


class _AllModels(NamedTuple):
    """A `RowFunction`. Its columns are each model's response, and then perhaps its variance."""

    predictors: tuple[Predictor, ...]
    width: int
    coef: Floats | None  # (1 + p, n_models), if one product with that gives all the results

    @classmethod
    def of(cls, models: Sequence[Model], with_variance: bool) -> "_AllModels":
        predictors = tuple(model.predictor(with_variance) for model in models)
        is_one_product = not with_variance and not any(model.process for model in models)
        coef = np.column_stack([model.coef for model in models]) if is_one_product else None
        return cls(predictors, max(predictor.width for predictor in predictors), coef)

    def __call__(self, rows: Floats, math: RowMath) -> Floats:
        features = rows[:, 1:]
        columns = []
        for predictor in self.predictors:
            columns += predictor(features, math)
        return math.side_by_side(columns)


def _block_responses(models: _AllModels, scaling: Scaling | None, block: Block) -> list[Floats]:
    if models.coef is None:
        return [block.map_rows(models, scaling)]
    if scaling is None:
        return [block.times(models.coef)]
    return [_standardized_times(block, scaling, models.coef)]


def _by_model(results_by_block: Sequence[Floats], with_variance: bool) -> list[Responses]:
    columns = np.concatenate(results_by_block).T
    if with_variance:
        return [Responses(*pair) for pair in zip(columns[::2], columns[1::2], strict=True)]
    return [Responses(column) for column in columns]


def _standardized_times(block: Block, scaling: Scaling, coef: Floats) -> Floats:
    """Return the standardized block times `coef`. The scaling goes into `coef`, so zeros stay."""
    with np.errstate(all="ignore"):
        slopes = np.zeros((block.shape[1], coef.shape[1]))
        slopes[scaling.columns] = coef[1:] / scaling.scales[:, None]
        intercept = coef[0] - scaling.means @ slopes[scaling.columns]
        products = block.times(slopes) + intercept
        rows_with_blanks = np.flatnonzero(~np.isfinite(products).all(axis=1))
        for span in spans(len(rows_with_blanks), block_rows(block.shape[1])):
            rows = rows_with_blanks[span]
            products[rows] = scaling.applied(block.take(rows)) @ coef
    return products


def count_negatives(model: Model, predictions: Floats) -> int:
    return int((predictions < -_ROUNDING * model.response_scale).sum())


def warnings_on_negatives(model: Model, n_negatives: int) -> list[str]:
    """Warn of negative predictions from positive labels."""
    if not (n_negatives and model.looks_positive):
        return []
    verb = "are" if n_negatives > 1 else "is"
    return [
        f"every label is positive, but there {verb} {counted(n_negatives, 'negative prediction')}; "
        "read those as small values"
    ]


def warnings_on_blank_spectra(
    design: Design, models: Sequence[Model], with_blanks: Collection[str]
) -> list[str]:
    """Warn if any of these columns is in a spectrum that a model preprocesses."""
    preprocessings = [model.preprocessing for model in models if model.preprocessing]
    if not (preprocessings and with_blanks):
        return []
    columns = [encoder.column for encoder in design._encoders for _ in encoder.names]
    in_spectrum = dict.fromkeys(columns[preprocessings[0].start : preprocessings[0].stop])
    faulty = [column for column in in_spectrum if column in with_blanks]
    if not faulty:
        return []
    return [
        f"the spectrum has blanks in {some_of(faulty)}. The mean that fills one makes a spike, so "
        "that row's prediction and interval may be far off; interpolate from its neighbours first"
    ]
