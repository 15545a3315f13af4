"""The exact law of reverse iterative volume sampling, and a test of draws against it.

A case is a few kinds of row with a number of copies each. Only the number left of each kind
matters to the process, so the law can be followed exactly through hundreds of removals. The
determinants are rational numbers, and only the probabilities are rounded to floats.
"""

from collections import Counter
from fractions import Fraction
from functools import cache, cached_property, partial

import numpy as np
from scipy import stats

import gpuvol

SIGNIFICANCE = 1e-4  # A correct sampler fails a test for one seed in 10,000.
LEAST_EXPECTED = 8  # Pearson's test needs about this many counts in a cell.
KEPT = -1  # The kind of a kept row.


def determinant(matrix):
    """Compute the determinant of a positive semidefinite matrix of Fractions, by elimination."""
    matrix = matrix.copy()
    product = Fraction(1)
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        if pivot == 0:  # A semidefinite matrix with a zero pivot is singular.
            return Fraction(0)
        product *= pivot
        matrix[k + 1 :] -= np.outer(matrix[k + 1 :, k] / pivot, matrix[k])
    return product


def exactly(values):
    """Convert floats to an array of Fractions of the very same values."""
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


class Case:
    """A matrix `X` whose law is known, for draws of `size` rows with the keywords in `options`.

    X has the `kept` rows first, and then ``copies[k]`` copies of each row ``kinds[k]``, shuffled.
    Kept rows are never removed, and `size` does not count them. `lam` is the ridge penalty, as one
    number or one for each column.
    """

    def __init__(self, kinds, size, *, copies=None, lam=0.0, kept=()):
        self.kinds = np.asarray(kinds, dtype=float)
        n_kinds, n_columns = self.kinds.shape
        self.size = size
        self.lam = lam
        self.copies = tuple(copies or [1] * n_kinds)
        self.kept = np.asarray(kept, dtype=float).reshape(-1, n_columns)

        shuffled_kinds = np.random.default_rng(0).permutation(
            np.repeat(range(n_kinds), self.copies)
        )
        self.X = np.vstack([self.kept, self.kinds[shuffled_kinds]])
        self.kind_of_row = np.append(np.full(len(self.kept), KEPT), shuffled_kinds)
        self.options = {"lam": lam, "keep": list(range(len(self.kept)))}
        self.is_plain = not (np.any(lam) or len(self.kept))

    @cached_property
    def law(self):
        """The probability of each outcome, which is a tuple of the copies left of each kind.

        Rows are removed one at a time, each in proportion to the determinant that it leaves.
        """
        base = exactly(np.eye(self.kinds.shape[1]) * self.lam)
        for row in exactly(self.kept):
            base = base + np.outer(row, row)
        outer_products = [np.outer(row, row) for row in exactly(self.kinds)]

        @cache
        def volume(counts):
            terms = [count * outer for count, outer in zip(counts, outer_products, strict=True)]
            return determinant(base + sum(terms))

        law = Counter({self.copies: 1.0})
        for _ in range(sum(self.copies) - self.size):
            law = _after_one_removal(law, volume)
        return law

    def p_value(self, draws):
        """Test (n_draws, size) draws against the law. The result is 0 if any is impossible."""
        kinds_drawn = self.kind_of_row[draws]
        is_sorted_and_distinct = (np.diff(draws) > 0).all()
        has_kept_row = (kinds_drawn == KEPT).any()
        if draws.shape[1] != self.size or not is_sorted_and_distinct or has_kept_row:
            return 0.0

        n_kinds = len(self.copies)
        outcomes = Counter(tuple(np.bincount(kinds, minlength=n_kinds)) for kinds in kinds_drawn)
        if any(outcome not in self.law for outcome in outcomes):
            return 0.0

        observed = np.array([outcomes[outcome] for outcome in self.law])
        expected = np.array(list(self.law.values())) * len(draws)
        p_values = [fit_of_counts(observed, expected), *self._p_values_of_copies(draws)]
        return min(p_values) * len(p_values)  # This is Bonferroni's correction.

    def _p_values_of_copies(self, draws):
        """Test, for each kind, that its copies are drawn equally often."""
        times_drawn = np.bincount(draws.ravel(), minlength=len(self.X))
        for kind, n_copies in enumerate(self.copies):
            observed = times_drawn[self.kind_of_row == kind]
            # A rare kind cannot fill two cells. The test of the outcomes judges how rare it is.
            if n_copies > 1 and observed.sum() >= 2 * LEAST_EXPECTED:
                yield fit_of_counts(observed, np.full(n_copies, observed.mean()))


def sampler_of(case, method):
    """Return `sample(X, n_draws=...)`, with the seed that all tests of the case share."""
    return partial(gpuvol.volume_sample, size=case.size, **case.options, method=method, rng=1)


def _after_one_removal(law, volume):
    """Advance a law over the counts of each kind by one removal."""
    next_law = Counter()
    for counts, probability in law.items():
        weights = {}
        for kind, count in enumerate(counts):
            if count > 0:
                next_counts = (*counts[:kind], count - 1, *counts[kind + 1 :])
                weights[next_counts] = count * volume(next_counts)
        total = sum(weights.values())
        for next_counts, weight in weights.items():
            if weight > 0:
                next_law[next_counts] += probability * float(weight / total)
    return next_law


def fit_of_counts(observed, expected):
    """Return Pearson's p-value, after merging rare outcomes until cells expect `LEAST_EXPECTED`."""
    observed_cells = [0.0]
    expected_cells = [0.0]
    for outcome in np.argsort(expected):
        if expected_cells[-1] >= LEAST_EXPECTED:
            observed_cells.append(0.0)
            expected_cells.append(0.0)
        observed_cells[-1] += observed[outcome]
        expected_cells[-1] += expected[outcome]
    if len(expected_cells) == 1:
        raise ValueError("the counts merge into one cell, so the test could not fail")
    return stats.chisquare(observed_cells, expected_cells).pvalue


# These are kinds of row. SEVEN has a duplicate and a zero row, and SKEWED has short and long rows.
SEVEN = [[3, 1, 0], [0, 2, 1], [1, -1, 1], [1, -1, 1], [0, 0, 0], [-2, 0, 3], [0.5, 0.5, 0.25]]
SKEWED = [[1, 0.25], [-1, 2], [6, 7]]

# These have one copy of each kind, so that every subset is an outcome of its own.
ALL_SUBSETS = {
    "size d, duplicate and zero rows": Case(SEVEN, 3),
    "size above d": Case(SEVEN, 5),
    "ridge": Case(SEVEN, 4, lam=2.0),
    "ridge, size below d": Case(SEVEN, 2, lam=0.5),
    "tiny ridge, size below d": Case(SEVEN, 1, lam=1e-9),
    "vanishing ridge, size below d": Case(SEVEN, 2, lam=1e-40),
    "fewer rows than columns": Case(np.transpose(SEVEN)[[0, 1, 2, 2]], 2, lam=0.5),
    "fewer rows than columns, tiny ridge": Case(np.transpose(SEVEN), 1, lam=1e-9),
    "kept row, size below d": Case(SEVEN, 2, kept=[[1, 1, 1]]),
    "unpenalized column": Case(SEVEN, 1, lam=np.array([0, 3.0, 0.5])),
    "scales 1e-150 to 1e150": Case(np.multiply(SEVEN, [1e-150, 1, 1e150]), 4),
    "degree 10": Case(np.vander(np.linspace(1, 3, 13) ** 0.8 - 0.6, 11), 11),
}

# These have enough rows for FastRegVol to work in batches.
BATCHED = {
    "few heavy rows": Case(SKEWED, 4, copies=[100, 6, 2]),
    "a small share chosen": Case(SKEWED, 4, copies=[150, 2, 1]),
    "few heavy rows, ridge": Case(SKEWED, 4, copies=[100, 6, 2], lam=3.0),
    "size below d, tiny ridge": Case(SKEWED, 1, copies=[60, 3, 1], lam=1e-9),
    "most rows chosen": Case([[1, 0], [0, 1], [20, 2]], 75, copies=[130, 3, 2], lam=0.125),
    "a row holds a direction": Case([[1, 0, 0], [1, 2, 0], [1, 1, 1]], 5, copies=[70, 5, 1]),
    "kept rows": Case(SKEWED, 3, copies=[70, 5, 2], lam=0.25, kept=[[4, 5], [0, 1]]),
    "scales 1e-150 to 1e150": Case(np.multiply(SKEWED, [1e150, 1e-150]), 3, copies=[70, 5, 2]),
    "nearly parallel columns": Case([[1, 1], [2, 2 + 1e-9], [1, 1 - 4e-9]], 3, copies=[70, 5, 2]),
}
