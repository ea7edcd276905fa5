"""Least squares on categories alone, from sums by level. Its cost does not depend on the rows.

For the indicators D of the levels, the largest category's block of DᵀWD is diagonal, so it is
eliminated. `LevelSystem` factorises what is left. For absorbed effects that is too large: see
`demeaning.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from rayopt.numerics.arrays import Array, Csr, row_squares
from rayopt.numerics.coded import CodedDesign, Coding, PairCounts
from rayopt.numerics.least_squares import NullSpace
from rayopt.numerics.moments import Moments

# A pivot under this share of its level's count is rounding. The next pass checks that it is.
_NO_PIVOT = 1e-11
_BLOCK_ENTRIES = 1 << 22  # of the inverse's rows that are held at a time (32 MB)


@dataclass(frozen=True)
class LevelTotals:
    """DᵀWD and DᵀW[X, y], for the indicators D of every level and the numbers X."""

    gram: Csr
    sums: Array
    moments: Moments  # of the numbers, and then of the target
    rows: int  # that have any weight

    def __add__(self, other: "LevelTotals") -> "LevelTotals":
        return LevelTotals(
            self.gram + other.gram,
            self.sums + other.sums,
            self.moments + other.moments,
            self.rows + other.rows,
        )

    @property
    def nbytes(self) -> int:
        return int(6 * self.gram.nnz + self.sums.nbytes)  # one triangle, with its indices


class LevelSums:
    """Takes rows a block at a time and keeps only their totals, so its memory does not grow."""

    def __init__(self, coding: Coding) -> None:
        self.coding = coding
        columns = len(coding.numbers_at) + 1
        self._pairs = PairCounts(coding)
        self._sums = np.zeros((sum(coding.sizes), columns + 1))
        self._moments = Moments(0.0, np.zeros(columns), np.zeros(columns))
        self._rows = 0

    def add(self, X: CodedDesign, y: Array, weights: Array | None) -> None:
        self._rows += len(y)
        columns = np.empty((len(y), self._sums.shape[1]), order="F")
        columns[:, :-2] = X.numbers
        columns[:, -2] = y
        columns[:, -1] = 1.0
        self._moments += Moments.of(columns[:, :-1], weights)
        self._pairs.add(X.codes, weights)
        self._sums += X.level_sums(columns if weights is None else columns * weights[:, None])

    def totals(self) -> LevelTotals:
        gram = self._pairs.matrix() + sparse.diags_array(self._sums[:, -1])
        return LevelTotals(sparse.csr_array(gram), self._sums[:, :-1], self._moments, self._rows)


def to_unknowns(coding: Coding, intercept: bool) -> Csr:
    """The matrix that takes sums by level to sums by `LevelSystem`'s unknowns."""
    every = sparse.eye_array(sum(coding.sizes), format="csr")
    rows = [every[coding.with_column]]
    if intercept:  # one category's levels add up to the column of ones
        rows.append(sparse.csr_array(every[: coding.sizes[0]].sum(axis=0)[None]))
    return sparse.vstack(rows, "csr")


class LevelSystem:
    """The factorised Gram matrix G of the levels that have a column, and then of any intercept."""

    def __init__(self, gram: Csr, coding: Coding, intercept: bool, ridge: float) -> None:
        select = to_unknowns(coding, intercept)
        levels = len(coding.with_column)
        self.ridge = np.append(np.full(levels, float(ridge)), np.zeros(int(intercept)))
        G = sparse.csr_array(select @ gram @ select.T + sparse.diags_array(self.ridge))
        self.diagonal = G.diagonal()
        largest = int(np.argmax(coding.sizes))
        first = int(coding.firsts[largest]) - largest
        self._large = np.arange(first, first + coding.sizes[largest] - 1)
        rest = np.delete(np.arange(len(self.diagonal)), self._large)
        rest = rest[self.diagonal[rest] > 0]
        counts = self.diagonal[self._large]
        self._inverse = np.divide(1, counts, out=np.zeros(len(counts)), where=counts > 0)
        across = G[self._large][:, rest]
        shares = sparse.csr_array(across * self._inverse[:, None])
        scale = np.sqrt(self.diagonal[rest])
        schur = (G[rest][:, rest] - across.T @ shares).toarray() / scale / scale[:, None]
        upper, order, rank = _pivoted_cholesky(schur)
        kept, dependent = order[:rank], order[rank:]
        self._rest = rest[kept]
        self._shares = shares[:, kept]
        inverse = linalg.lapack.dtrtri(upper[:, :rank])[0] if rank else np.zeros((0, 0))
        self._root = inverse / scale[kept, None]  # times its transpose: the Schur inverse
        null = np.zeros((len(self.diagonal), len(dependent)))
        null[self._rest] = -self._root @ upper[:, rank:]
        null[rest[dependent], np.arange(len(dependent))] = 1 / scale[dependent]
        null[self._large] = -(shares @ null[rest])
        self.null = NullSpace(null, np.sqrt(self.diagonal), levels)
        self.rank = rank + int(np.count_nonzero(counts))

    def solve(self, right: Array) -> Array:
        """For each column of `right`, the solution whose levels have the least norm."""
        x = np.zeros(right.shape)
        reduced = right[self._rest] - self._shares.T @ right[self._large]
        x[self._rest] = self._root @ (self._root.T @ reduced)
        x[self._large] = self._inverse[:, None] * right[self._large] - self._shares @ x[self._rest]
        return self.null.shortest(x)

    def unit_errors(self) -> Array:
        """The roots of the diagonal of G's inverse; where that has none, bounds on them."""
        squares = np.zeros(len(self.diagonal))
        squares[self._rest] = row_squares(self._root)
        count = max(_BLOCK_ENTRIES // max(len(self._rest), 1), 1)
        for start in range(0, len(self._large), count):
            part = slice(start, start + count)
            through_rest = row_squares(self._shares[part] @ self._root)
            squares[self._large[part]] = self._inverse[part] + through_rest
        return np.sqrt(squares)


def _pivoted_cholesky(matrix: Array) -> tuple[Array, Array, int]:
    if not matrix.diagonal().max(initial=0) > _NO_PIVOT:
        return np.zeros((0, len(matrix))), np.arange(len(matrix)), 0
    upper, order, rank, _ = linalg.lapack.dpstrf(matrix, tol=_NO_PIVOT)
    return np.triu(upper[:rank]), order - 1, int(rank)
