"""A pool as an intercept and standardized features, made from a table's design or any matrix.

Both the choice of rows and the fit see a pool only in this form.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuvol.backends.derived import DerivedPool, ProjectedPool
from gpuvol.inputs.recognize import recognize
from gpuvol.linalg.moments import Moments, Projection, Scaling
from gpuvol.models import spectra
from gpuvol.models.geometry import Geometry, PoolSample
from gpuvol.protocol import Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Mask, Positions
from gpuvol.tables.design import Design, precision_of_columns
from gpuvol.tables.encoding.decisions import Decision, count_blanks, describe
from gpuvol.tables.encoding.encoders import Standardized
from gpuvol.tables.table import default_names

# The sample that stands for the pool has this many rows, or fewer where they are very wide.
_SAMPLE_ROWS = 2000
_MIN_SAMPLE_ROWS = 100
_MAX_SAMPLE_ENTRIES = 1 << 23

# With a mean beyond this many standard deviations, centring after a product loses too many digits.
_MAX_MEAN_OVER_SCALE = 1e6
_MAX_FLOAT32_CANCELLED = 1e4  # In float32, centring may cancel terms that sum to this.
_FLOAT32_SCALES = (1e-20, 1e20)  # Between these, the weights are far from float32's limits.
_FIT_BYTES_PER_ENTRY = 64  # A fit holds about eight copies of the labelled rows.


@dataclass(frozen=True)
class Features:
    """A pool's standardized features, and the encoding that gave them."""

    design: Design  # the encoding alone, without its X
    pool: Pool  # the intercept's column, and then the features
    raw: tuple[Pool, Scaling] | None = None  # the matrix behind `pool`, if that has no blanks
    # With no intercept, `pool` is X as it was given, and only serves to choose rows.
    has_intercept: bool = True

    @classmethod
    def from_design(cls, design: Design, backend: str, method: str = "auto") -> "Features":
        pool = recognize(design.X, backend, method).pool
        pool.precision = precision_of_columns(design)
        return cls(replace(design, X=None), pool)

    @classmethod
    def from_matrix(
        cls, matrix: Pool, names: Sequence[str] = (), *, fill: bool = True
    ) -> "Features":
        """Standardize a matrix lazily, after one pass. With `fill`, NaN gets its column's mean."""
        moments = matrix.fold(lambda block: block.moments(), Moments.merged)
        n_blanks = matrix.n_rows - moments.n_filled
        _refuse_columns(np.isposinf(moments.high) | np.isneginf(moments.low), "infinity")
        if not fill:
            _refuse_columns(n_blanks > 0, "NaN")
        varying = np.flatnonzero(moments.varies(matrix.precision))
        scaling = Scaling(varying, moments.mean[varying], moments.spread[varying])
        names = names or default_names(matrix.n_columns)
        design = _design_of_matrix(names, moments, varying, n_blanks)
        raw = None if n_blanks.any() else (matrix, scaling)
        return cls(design, DerivedPool(matrix, scaling=scaling), raw)

    @classmethod
    def unstandardized(cls, matrix: Pool) -> "Features":
        """Take a matrix as it is, with no intercept."""
        return cls(Design(None, (), ()), matrix, has_intercept=False)

    @cached_property
    def sampling_pool(self) -> Pool:
        """A pool that gives the same volume samples as `pool`, and is quicker to draw from."""
        if self.raw:
            matrix, scaling = self.raw
            if matrix.sparse:
                # Beside an unpenalized intercept centring changes no draw, so the zeros can stay.
                uncentred = scaling._replace(means=np.zeros(len(scaling.means)))
                return DerivedPool(matrix, scaling=uncentred).materialized()
        return self.pool.materialized() if isinstance(self.pool, DerivedPool) else self.pool

    def projected(self, directions: Floats) -> Pool:
        """Return a pool of the intercept, and the features times `directions`, which is (p, k)."""
        weights = np.pad(directions, ((1, 0), (1, 0)))
        offset = np.zeros(weights.shape[1])
        offset[0] = 1
        if self.raw:
            matrix, (columns, means, scales) = self.raw
            if np.all(np.abs(means) < _MAX_MEAN_OVER_SCALE * scales):
                # Centring and scaling go into the product, which saves a step for every entry.
                raw_weights = np.zeros((matrix.n_columns, len(offset)))
                raw_weights[columns] = weights[1:] / scales[:, None]
                projection = Projection(
                    matrix=raw_weights,
                    offset=offset - means @ raw_weights[columns],
                    is_float32_enough=_suits_float32(means, scales, raw_weights[columns]),
                )
                return ProjectedPool(matrix, projection).materialized()
        return ProjectedPool(self.pool, Projection(weights, offset)).materialized()

    def take(self, rows: Positions) -> Floats:
        """Return the features of these rows, without the intercept's column."""
        values = self.pool.take(rows)
        return values[:, 1:] if self.has_intercept else values

    def take_for_fit(self, rows: Positions) -> Floats:
        """Return the same as `take`, unless fitting on so many rows would exhaust the memory."""
        n_bytes = _FIT_BYTES_PER_ENTRY * len(rows) * self.pool.n_columns
        memory.require(n_bytes, f"fitting on {len(rows):,} rows", "use fewer rows")
        return self.take(rows)

    @cached_property
    def sample_rows(self) -> Positions:
        """The positions of the rows that stand for the pool: one from each of equal stretches."""
        n_rows = self.pool.n_rows
        affordable = max(_MAX_SAMPLE_ENTRIES // self.pool.n_columns, _MIN_SAMPLE_ROWS)
        count = min(n_rows, _SAMPLE_ROWS, affordable)
        edges = np.arange(count + 1) * n_rows // count
        # Even steps could fall in with a cycle in the rows.
        return np.random.default_rng(0).integers(edges[:-1], edges[1:])

    @cached_property
    def means(self) -> Floats:
        """Each feature's mean over the pool. Only a category's is not 0, and takes a pass."""
        if not self.summary.declared.categories:
            return np.zeros(self.pool.n_columns - 1)
        return self.pool.fold(lambda block: block.moments(), Moments.merged).mean[1:]

    @property
    def spreads(self) -> Floats:
        """Each feature's standard deviation over the pool, judged by the sample."""
        return self.summary.sample.std(axis=0)

    @cached_property
    def summary(self) -> PoolSample:
        """A sample of the pool, and the kind of each column."""
        columns_by_kind: dict[str, list[Positions]] = defaultdict(list)
        original_scales: list[float] = []
        for encoder in self.design._encoders:
            start = len(original_scales)
            columns_by_kind[encoder.form.kind].append(start + np.arange(len(encoder.names)))
            _, scales = encoder.means_and_scales
            original_scales.extend(scales)
        declared = Geometry(
            sample=self.take(self.sample_rows),
            categories=tuple(columns_by_kind["category"]),
            vectors=tuple(columns_by_kind["vector"]),
            original_scales=np.array(original_scales),
        )
        number_columns = np.concatenate([NO_ROWS, *columns_by_kind["number"]])
        return PoolSample(self.pool.n_rows, self.pool.precision[1:], declared, number_columns)

    @cached_property
    def preprocessings(self) -> list[spectra.Candidate]:
        """The ways to preprocess the pool's spectrum, if it has one."""
        by_encoder = [encoder.means_and_scales[0] for encoder in self.design._encoders]
        return spectra.candidates(self.summary, np.concatenate([[], *by_encoder]))


def _suits_float32(means: Floats, scales: Floats, weights: Floats) -> bool:
    """Say whether a projection on components of variance 1 keeps a few digits in float32."""
    low, high = _FLOAT32_SCALES
    is_in_range = np.all((low < scales) & (scales < high))
    cancelled = np.abs(means) @ np.abs(weights)
    return bool(is_in_range and cancelled.max() < _MAX_FLOAT32_CANCELLED)


def _design_of_matrix(
    names: Sequence[str], moments: Moments, varying: Positions, n_blanks: Floats
) -> Design:
    """Return the encoding, and the notes, that a table with these columns would get."""
    decisions = {
        name: Decision(None, "constant" if n_filled else "empty")
        for name, n_filled in zip(names, moments.n_filled, strict=True)
    }
    encoders = []
    for column in varying:
        encoder = Standardized(
            column=names[column],
            kind="number",
            mean=float(moments.mean[column]),
            scale=float(moments.spread[column]),
            low=float(moments.low[column]),
            high=float(moments.high[column]),
        )
        encoders.append(encoder)
        decisions[encoder.column] = Decision(encoder, n_blanks=int(n_blanks[column]))
    notes = describe("X", decisions, "fill")
    return Design(X=None, notes=notes, _encoders=tuple(encoders), _n_blanks=count_blanks(decisions))


def _refuse_columns(is_faulty: Mask, fault: str) -> None:
    if is_faulty.any():
        raise ValueError(
            f"X has {fault} in column {is_faulty.argmax()} (counting from 0); "
            "fill in such entries, masked ones too, or drop their rows"
        )


def scaling_of(design: Design, names: Sequence[str]) -> Scaling | None:
    """Return a design as a scaling of these columns, or None if it encodes any in another way."""
    encoders = [
        encoder
        for encoder in design._encoders
        if isinstance(encoder, Standardized) and encoder.kind == "number"
    ]
    if len(encoders) < len(design._encoders):
        return None
    column_of = {name: column for column, name in enumerate(names)}
    return Scaling(
        columns=np.array([column_of[encoder.column] for encoder in encoders], dtype=np.int64),
        means=np.array([encoder.mean for encoder in encoders]),
        scales=np.array([encoder.scale for encoder in encoders]),
    )
