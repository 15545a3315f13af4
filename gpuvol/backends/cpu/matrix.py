"""The panel kernels, spread over threads in pieces that do not depend on their number."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu import panels
from gpuvol.backends.cpu.source import Source, source_of
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.threads import parallel_for, parallel_map

Finding = TypeVar("Finding")
Rows = Positions | range  # a range stands for its positions without storing them


def _positions(rows: Rows) -> Positions:
    return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows


class Matrix:
    """A host array that the kernels can read in place."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array
        self.row_work = (array.shape[1] + 16) ** 2 // 2  # multiply-adds, or their worth in time
        self._piece = max(512, (1 << 26) // self.row_work)  # a few milliseconds

    @property
    def source(self) -> Source:
        return source_of(self.array)  # never stored: a copy or a pickle of self moves the array

    def take(self, rows: Positions) -> Floats:
        array, out = self.array, np.empty((len(rows), self.array.shape[1]))

        def copy(span: slice) -> None:
            out[span] = array[rows[span]]

        parallel_for(copy, spans(len(rows), (1 << 16) // array.shape[1]), work=8 * out.size)
        return out

    def grams(self, groups: Sequence[Rows], basis: Floats | None) -> Floats:
        return self.grams_and_findings(groups, basis, None, lambda rows, ceilings: None)[0]

    def grams_and_findings(
        self,
        groups: Sequence[Rows],
        basis: Floats | None,
        screen: Floats | None,
        inspect: Callable[[Positions, Floats], Finding],
    ) -> tuple[Floats, list[Finding]]:
        """Each group's Gram matrix, and what `inspect` makes of each piece of the rows.

        It is given their positions, and bounds on their leverages under `screen`.
        """
        source = self.source
        order = self.array.shape[1] if basis is None else basis.shape[1]
        factor = panels.NO_FACTOR if basis is None else panels.pack_factor(basis)
        metric = None if screen is None else panels.pack_metric(screen)
        pieces = [
            (group, rows[span])
            for group, rows in enumerate(groups)
            for span in spans(len(rows), self._piece)
        ]

        def work_on(piece: tuple[int, Rows]) -> tuple[Floats, Finding]:
            rows = _positions(piece[1])
            gram, ceilings = panels.gram_and_ceilings(source, rows, factor, order, metric)
            return gram, inspect(rows, ceilings)

        results = parallel_map(work_on, pieces, work=self.row_work * sum(map(len, groups)))
        grams, findings = np.zeros((len(groups), order, order)), []
        with np.errstate(all="ignore"):  # callers look for overflow and NaN in the result
            for (group, _), (gram, finding) in zip(pieces, results, strict=True):
                grams[group] += gram
                findings.append(finding)
        return grams, findings

    def leverages(self, rows: Rows, factor: Floats) -> Floats:
        source, packed, out = self.source, panels.pack_factor(factor), np.empty(len(rows))
        parallel_for(
            lambda span: panels.fill_leverages(source, _positions(rows[span]), packed, out[span]),
            spans(len(rows), self._piece // 2),
            work=self.row_work * len(rows),
        )
        return out
