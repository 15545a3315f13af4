"""The first pass over a pool: count the rows, find bad entries, and take a root of XᵀX."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuvol.host import linalg
from gpuvol.protocol import Block, Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, others_at, spans
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.sampling.problem import Problem

SMALLEST_COLUMN, LARGEST_ENTRY = 1e-280, 1e280

_RESOLVED = 1e-14  # a Gram matrix cannot tell eigenvalues below this share from zero


@dataclass(frozen=True)
class Flaw:
    row: int
    column: int
    value: float

    def error(self, excluded: Positions) -> ValueError:
        row = others_at(np.array([self.row]), excluded)[0]
        place = f"at row {row}, column {self.column} (counting from 0)"
        if np.isfinite(self.value):
            return ValueError(
                f"X has {self.value:g} {place}, beyond the limit of {LARGEST_ENTRY:g}; "
                "rescale that column"
            )
        found = (
            f"NaN {place}, or that entry is masked" if np.isnan(self.value) else f"infinity {place}"
        )
        return ValueError(f"X has {found}; fill in such entries or drop their rows")


@dataclass(frozen=True)
class FirstPass:
    n_rows: int
    root: Floats  # rootᵀ root = XᵀX
    kept_rows: Floats
    flaw: Flaw | None = None  # the first, if any; the root then means nothing
    extra: Any = 0.0
    gram: Floats | None = None  # XᵀX and the root's inverse, where those came for free
    inverse: Floats | None = None


def first_pass(problem: Problem, extra: Callable[[Block], Floats] | None = None) -> FirstPass:
    """`extra` is summed over the blocks in the same pass."""
    found = problem.pool.fold(partial(_read_with_extra, problem.keep, extra), _merge)
    if found.flaw:
        raise found.flaw.error(problem.excluded)
    faint = np.flatnonzero(linalg.column_norms(found.root) < SMALLEST_COLUMN)
    if faint.size:
        raise ValueError(
            f"column {faint[0]} of X is smaller than the limit of {SMALLEST_COLUMN:g} "
            "without being zero; rescale it"
        )
    return found


def checked_rows(pool: Pool, rows: Positions, excluded: Positions = NO_ROWS) -> Floats:
    """Read some rows of a pool that has had no first pass."""
    values = pool.take(rows)
    if flaw := _first_flaw(values, rows):
        raise flaw.error(excluded)
    return values


def _first_flaw(values: Floats, rows: Positions) -> Flaw | None:
    """The first unusable entry among `values`, which were read from `rows`."""
    bad = ~(np.abs(values) <= LARGEST_ENTRY)
    if not bad.any():
        return None
    line, column = np.unravel_index(bad.argmax(), bad.shape)
    return Flaw(int(rows[line]), int(column), float(values[line, column]))


def _read_with_extra(
    keep: Positions, extra: Callable[[Block], Floats] | None, block: Block
) -> FirstPass:
    found = _read_block(keep, block)
    return replace(found, extra=extra(block)) if extra else found


def _read_block(keep: Positions, block: Block) -> FirstPass:
    n_rows, n_columns = block.shape
    kept = block.take(keep[(block.start <= keep) & (keep < block.start + n_rows)] - block.start)
    nothing = np.empty((0, n_columns))
    if not n_rows:
        return FirstPass(0, nothing, kept)
    gram, scales = block.gram(None), np.ones(n_columns)
    if factors := linalg.trusted_cholesky(gram):
        return FirstPass(n_rows, factors[0], kept, gram=gram, inverse=factors[1])
    if not linalg.squares_are_safe(gram):
        peaks = block.column_peaks()
        if not np.all(peaks <= LARGEST_ENTRY):
            return FirstPass(n_rows, nothing, kept, _locate_flaw(block))
        scales = np.where(peaks > 0, np.maximum(peaks, 1e-300), 1.0)
        gram = block.gram(np.diag(1 / scales))
    return FirstPass(n_rows, _refined_root(block, gram, scales), kept)


def _refined_root(block: Block, gram: Floats, scales: Floats) -> Floats:
    """A root as accurate as a QR factor, from a second Gram matrix.

    Squaring X hides the lower half of its singular values. Whitening by the first Gram matrix
    lifts them by up to 1e7, and the Gram matrix of the whitened rows then resolves them.
    """
    live = np.flatnonzero(gram.diagonal())
    if not live.size:
        return np.empty((0, len(gram)))
    norms = np.sqrt(gram.diagonal()[live])
    values, vectors = np.linalg.eigh(gram[np.ix_(live, live)] / np.outer(norms, norms))
    singular, norms = np.sqrt(np.maximum(values, _RESOLVED * values[-1])), norms * scales[live]
    basis, undo = np.zeros((len(gram), len(live))), np.zeros((len(live), len(gram)))
    basis[live] = vectors / singular / norms[:, None]
    undo[:, live] = (vectors * singular).T * norms
    values, vectors = np.linalg.eigh(block.gram(basis))
    return (vectors * np.sqrt(np.maximum(values, 0))).T @ undo


def _locate_flaw(block: Block) -> Flaw | None:
    pieces = spans(block.shape[0], BLOCK_BYTES // (32 * block.shape[1]))
    positions = (np.arange(piece.start, piece.stop) for piece in pieces)
    return next(filter(None, (_first_flaw(block.take(rows), rows) for rows in positions)), None)


def _merge(left: FirstPass, right: FirstPass) -> FirstPass:
    flaw = left.flaw or (right.flaw and replace(right.flaw, row=left.n_rows + right.flaw.row))
    with np.errstate(all="ignore"):  # the extra sum knew nothing of X's scale or flaws
        extra = left.extra + right.extra
    return FirstPass(
        left.n_rows + right.n_rows,
        linalg.stack_roots(left.root, right.root),
        np.vstack([left.kept_rows, right.kept_rows]),
        flaw,
        extra,
    )
