"""The exact law in rational arithmetic, and a test of counts against it.

A case is a few kinds of row with a number of copies each. Only the number left of each kind
matters to the process, so the law can be followed exactly through hundreds of removals.
"""

from collections import Counter
from fractions import Fraction
from functools import cache, cached_property

import numpy as np
from scipy import stats

SIGNIFICANCE = 1e-4


def determinant(matrix):
    """Of a positive semidefinite matrix of Fractions, where a zero pivot means zero."""
    matrix, product = matrix.copy(), Fraction(1)
    for k in range(len(matrix)):
        if matrix[k, k] == 0:
            return Fraction(0)
        product *= matrix[k, k]
        matrix[k + 1 :] -= np.outer(matrix[k + 1 :, k] / matrix[k, k], matrix[k])
    return product


def exactly(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


class Case:
    def __init__(self, kinds, size, *, copies=None, lam=0.0, kept=()):
        self.kinds, self.size, self.lam = np.asarray(kinds, dtype=float), size, lam
        self.copies = tuple(copies or [1] * len(self.kinds))
        self.kept = np.reshape(np.asarray(kept, dtype=float), (-1, self.kinds.shape[1]))
        # Kept rows come first in X, and have kind -1.
        labels = np.random.default_rng(0).permutation(np.repeat(range(len(kinds)), self.copies))
        self.X = np.vstack([self.kept, self.kinds[labels]])
        self.kind_of_row = np.append([-1] * len(self.kept), labels).astype(int)
        self.options = {"lam": lam, "keep": list(range(len(self.kept)))}

    @cached_property
    def law(self):
        """The probability of each tuple of copies left."""
        kinds, kept = exactly(self.kinds), exactly(self.kept)
        base = exactly(np.eye(kinds.shape[1]) * self.lam) + (kept.T @ kept if len(kept) else 0)
        outers = [np.outer(row, row) for row in kinds]

        @cache
        def volume(left):
            return determinant(sum((n * o for n, o in zip(left, outers, strict=True)), base))

        law = Counter({self.copies: 1.0})
        for _ in range(sum(self.copies) - self.size):
            previous, law = law, Counter()
            for left, chance in previous.items():
                options = {
                    (*left[:kind], n - 1, *left[kind + 1 :]): n for kind, n in enumerate(left) if n
                }
                weights = {after: n * volume(after) for after, n in options.items()}
                total = sum(weights.values())
                law.update({after: chance * float(w / total) for after, w in weights.items() if w})
        return law

    def p_value(self, draws):
        """How well the draws fit the law; 0 if any is impossible."""
        kinds = self.kind_of_row[draws]
        if draws.shape[1] != self.size or (np.diff(draws) <= 0).any() or (kinds < 0).any():
            return 0.0
        seen = Counter(tuple(np.bincount(own, minlength=len(self.copies))) for own in kinds)
        if set(seen) - set(self.law):
            return 0.0
        expected = np.array(list(self.law.values())) * len(draws)
        p_values = [fit_of_counts(np.array([seen[left] for left in self.law]), expected)]
        hits = np.bincount(draws.ravel(), minlength=len(self.X))
        for kind in np.flatnonzero(np.array(self.copies) > 1):  # copies must be equally likely
            own = hits[self.kind_of_row == kind]
            p_values.append(fit_of_counts(own, np.full(len(own), own.mean())))
        return min(p_values) * len(p_values)


def fit_of_counts(observed, expected):
    """Pearson's test, with rare outcomes merged until every cell expects at least 8."""
    cells = [np.zeros(2)]
    for index in np.argsort(expected):
        if cells[-1][1] >= 8:
            cells.append(np.zeros(2))
        cells[-1] += observed[index], expected[index]
    if len(cells) == 1:
        return 1.0
    return stats.chisquare(*np.transpose(cells)).pvalue


SEVEN = [[3, 1, 0], [0, 2, 1], [1, -1, 1], [1, -1, 1], [0, 0, 0], [-2, 0, 3], [0.5, 0.5, 0.25]]
SKEWED = [[1, 0.25], [-1, 2], [6, 7]]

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
