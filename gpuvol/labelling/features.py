"""A pool as standardized features behind an intercept, from a table or from any matrix."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from gpuvol.backends.derived import DerivedPool, ProjectedPool
from gpuvol.inputs.given import recognize
from gpuvol.protocol import Pool
from gpuvol.regression.geometry import Geometry, PoolSummary
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.moments import Moments, Projection, Scaling
from gpuvol.tables.design import Design, precision_of_columns
from gpuvol.tables.encoding.encoders import Standardized
from gpuvol.tables.encoding.verdicts import Verdict, describe
from gpuvol.tables.table import default_names

_TYPICAL_ROWS, _TYPICAL_ENTRIES = 2000, 1 << 23
_MOST_OFF_CENTRE = 1e6  # spreads, beyond which centring after a product loses too many digits


@dataclass(frozen=True)
class Features:
    design: Design  # without its X
    pool: Pool
    raw: tuple[Pool, Scaling] | None = None  # what `pool` is made from, if that has no blanks
    intercept: bool = True  # if not, `pool` is X as it was given, and serves only to choose rows

    @classmethod
    def of_design(cls, design: Design, backend: str, method: str = "auto") -> "Features":
        pool = recognize(design.X, backend, method).pool
        pool.precision = precision_of_columns(design)
        return cls(replace(design, X=None), pool)

    @classmethod
    def of_matrix(cls, given: Pool, names: Sequence[str] = (), *, fill: bool = True) -> "Features":
        """One pass finds the columns' moments. With `fill`, NaN gets its column's mean."""
        found = given.fold(lambda block: block.moments(), Moments.merged)
        names, n_blanks = names or default_names(given.n_columns), given.n_rows - found.filled
        _refuse(np.isposinf(found.high) | np.isneginf(found.low), "infinity")
        _refuse((n_blanks > 0) & (not fill), "NaN")
        verdicts = {
            name: Verdict(None, "constant" if filled else "empty")
            for name, filled in zip(names, found.filled, strict=True)
        }
        columns = np.flatnonzero(found.varies(given.precision))
        scaling = Scaling(columns, found.mean[columns], found.spread[columns])
        lows, highs = found.low.tolist(), found.high.tolist()
        kept = tuple(
            Standardized(names[j], "number", float(mean), float(scale), low=lows[j], high=highs[j])
            for j, mean, scale in zip(*scaling, strict=True)
        )
        for encoder, count in zip(kept, n_blanks[columns], strict=True):
            verdicts[encoder.column] = Verdict(encoder, n_blanks=int(count))
        design = Design(None, describe("X", verdicts, "fill"), kept)
        raw = None if n_blanks.any() else (given, scaling)
        return cls(design, DerivedPool(given, scaling=scaling), raw)

    @classmethod
    def as_given(cls, pool: Pool) -> "Features":
        return cls(Design(None, (), ()), pool, intercept=False)

    @cached_property
    def to_draw_from(self) -> Pool:
        """Sparse rows stay so, for beside a free intercept centring does not change the law."""
        if self.raw and self.raw[0].sparse:
            given, scaling = self.raw
            return DerivedPool(given, scaling=scaling._replace(means=0 * scaling.means)).at_hand()
        return self.pool.at_hand() if isinstance(self.pool, DerivedPool) else self.pool

    def projected(self, directions: Floats) -> Pool:
        """The intercept, and the features times these. Centring and scaling go into the product."""
        source, matrix = self.pool, np.pad(directions, ((1, 0), (1, 0)))
        offset = np.eye(1, matrix.shape[1])[0]
        if self.raw and np.all(np.abs(self.raw[1].means) < _MOST_OFF_CENTRE * self.raw[1].scales):
            source, (columns, means, scales) = self.raw
            own, matrix = matrix[1:] / scales[:, None], np.zeros((source.n_columns, len(offset)))
            matrix[columns], offset = own, offset - means @ own
        return ProjectedPool(source, Projection(matrix, offset)).at_hand()

    def take(self, rows: Positions) -> Floats:
        """Without the intercept's column."""
        return self.pool.take(rows)[:, int(self.intercept) :]

    @cached_property
    def summary(self) -> PoolSummary:
        n_rows = self.pool.n_rows
        count = min(n_rows, _TYPICAL_ROWS, max(_TYPICAL_ENTRIES // self.pool.n_columns, 100))
        # One row from each of equal stretches. Even steps could fall in with a cycle in the rows.
        edges = np.arange(count + 1) * n_rows // count
        rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        encoders, kinds = self.design._encoders, defaultdict[str, list[Positions]](list)
        stops = np.cumsum([0, *(len(encoder.names) for encoder in encoders)])
        for encoder, (first, stop) in zip(encoders, pairwise(stops), strict=True):
            kinds[encoder.form.kind].append(np.arange(first, stop))
        spreads = np.hstack([[], *(encoder.means_and_scales[1] for encoder in encoders)])
        declared = Geometry(self.take(rows), (*kinds["category"],), (*kinds["vector"],), spreads)
        numbers = np.concatenate([NO_ROWS, *kinds["number"]])
        return PoolSummary(n_rows, self.pool.precision[1:], declared, numbers)


def _refuse(columns: Any, what: str) -> None:
    if columns.any():
        raise ValueError(
            f"X has {what} in column {columns.argmax()} (counting from 0); "
            "fill in such entries, masked ones too, or drop their rows"
        )


def scaling_of(design: Design, names: Sequence[str]) -> Scaling | None:
    """For a matrix whose columns have these names. None if the design needs more than numbers."""
    kept = [e for e in design._encoders if isinstance(e, Standardized) and e.kind == "number"]
    if len(kept) < len(design._encoders):
        return None
    places = {name: place for place, name in enumerate(names)}
    columns = np.array([places[encoder.column] for encoder in kept], dtype=np.int64)
    return Scaling(columns, np.array([e.mean for e in kept]), np.array([e.scale for e in kept]))
