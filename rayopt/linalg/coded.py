"""A design whose categories are integer codes, and the sums that need no column for each level."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from rayopt.arrays import Array, Matrix

_DENSE_PAIRS = 1 << 20  # up to this many pairs of levels are counted in a table (8 MB)


@dataclass(frozen=True, eq=False)
class Coding:
    """Where numbers and levels lie among the design's columns.

    Levels are numbered through all the categories. Each category's first has no column.
    """

    sizes: tuple[int, ...]  # each category's number of levels
    numbers_at: Array
    levels_at: Array  # of the levels that have a column, in order

    @property
    def width(self) -> int:
        return len(self.numbers_at) + len(self.levels_at)

    @cached_property
    def firsts(self) -> Array:
        return np.cumsum([0, *self.sizes[:-1]], dtype=np.int32)

    @cached_property
    def with_column(self) -> Array:
        return np.delete(np.arange(sum(self.sizes)), self.firsts)

    def by_level(self, of_columns: Array) -> Array:
        """From a row for each level that has a column, one for every level. A first's is zero."""
        table = np.zeros((sum(self.sizes), *of_columns.shape[1:]))
        table[self.with_column] = of_columns
        return table

    def joined(self, of_numbers: Array, of_levels: Array) -> Array:
        """Rows for the numbers and for the levels that have a column, in the design's order."""
        whole = np.empty((self.width, *of_numbers.shape[1:]))
        whole[self.numbers_at] = of_numbers
        whole[self.levels_at] = of_levels
        return whole


@dataclass(frozen=True, eq=False)
class Coded:
    """Acts as the matrix with a column for each number, and for each level but the first."""

    numbers: Array
    codes: Array  # a row's level in each category, numbered as `Coding` does
    coding: Coding

    __array_ufunc__ = None  # so that NumPy leaves `vector @ self` to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.coding.width

    def __getitem__(self, rows: Any) -> "Coded":
        return Coded(self.numbers[rows], self.codes[rows], self.coding)

    @cached_property
    def indicators(self) -> Matrix:
        """A column for every level."""
        count, categories = self.codes.shape
        index = np.int32 if self.codes.size < 2**31 else np.int64
        pointers = np.arange(0, self.codes.size + 1, categories, dtype=index)
        parts = np.ones(self.codes.size), self.codes.ravel(), pointers
        return sparse.csr_array(parts, (count, sum(self.coding.sizes)))

    def level_sums(self, values: Array) -> Array:
        if values.ndim == 2:
            return self.indicators.T @ values
        levels = sum(self.coding.sizes)
        return sum((np.bincount(own, values, levels) for own in self.codes.T), np.zeros(levels))

    def __matmul__(self, w: Array) -> Array:
        effects = self.coding.by_level(w[self.coding.levels_at])
        scores = self.numbers @ w[self.coding.numbers_at]
        for own in self.codes.T:
            scores += effects.take(own, axis=0)
        return scores

    def __rmatmul__(self, r: Array) -> Array:
        if r.ndim == 2:
            return np.array([row @ self for row in r])
        return self.coding.joined(r @ self.numbers, self.level_sums(r)[self.coding.with_column])

    def column_squares(self, weights: Array) -> Array:
        of_numbers = np.einsum("ij,ij,i->j", self.numbers, self.numbers, weights)
        return self.coding.joined(of_numbers, self.level_sums(weights)[self.coding.with_column])

    def toarray(self) -> Array:
        coding = self.coding
        places = np.full(sum(coding.sizes), coding.width)  # first levels go to a spare column
        places[coding.with_column] = coding.levels_at
        X = np.zeros((len(self.codes), coding.width + 1), order="F")
        X[:, coding.numbers_at] = self.numbers
        np.put_along_axis(X, places[self.codes], 1.0, axis=1)
        return X[:, :-1]

    def tocsr(self) -> Matrix:
        coding = self.coding
        levels = self.indicators[:, coding.with_column]
        X = sparse.hstack([sparse.csr_array(self.numbers), levels], "csr")
        places = np.append(coding.numbers_at, coding.levels_at).astype(X.indices.dtype)
        X = sparse.csr_array((X.data, places[X.indices], X.indptr), self.shape)
        X.sort_indices()
        return X

    def gram(self, weights: Array, shift: Array) -> Array:
        """Of [X, 1], with `shift` taken from the numbers."""
        coding, size = self.coding, self.coding.width + 1
        rows = np.column_stack([self.numbers - shift, np.ones(len(weights))])
        weighted = rows * weights[:, None]
        pairs = PairCounts(coding)
        pairs.add(self.codes, weights)
        own, at = coding.with_column, np.append(coding.numbers_at, size - 1)
        across = self.level_sums(weighted)[own]
        total = np.empty((size, size))
        total[np.ix_(at, at)] = rows.T @ weighted
        total[np.ix_(coding.levels_at, at)] = across
        total[np.ix_(at, coding.levels_at)] = across.T
        levels = pairs.matrix()[own][:, own].toarray()
        total[np.ix_(coding.levels_at, coding.levels_at)] = levels + np.diag(across[:, -1])
        return total


class PairCounts:
    """The weight of the rows that have both of two levels, for every two categories."""

    def __init__(self, coding: Coding) -> None:
        self._coding = coding
        self._tables: dict[tuple[int, int], Matrix] = {}
        for a, b in combinations(range(len(coding.sizes)), 2):
            shape = coding.sizes[a], coding.sizes[b]
            small = shape[0] * shape[1] <= _DENSE_PAIRS
            self._tables[a, b] = np.zeros(shape) if small else sparse.csr_array(shape)

    def add(self, codes: Array, weights: Array | None) -> None:
        weights = np.ones(len(codes)) if weights is None else weights
        own = np.subtract(codes.T, self._coding.firsts[:, None], dtype=np.intp, order="C")
        for (a, b), table in self._tables.items():
            if sparse.issparse(table):
                self._tables[a, b] += sparse.coo_array((weights, (own[a], own[b])), table.shape)
            else:
                np.add.at(table.ravel(), own[a] * table.shape[1] + own[b], weights)

    def matrix(self) -> Matrix:
        """DᵀWD for the indicators D of all the levels, less its diagonal."""
        sizes = self._coding.sizes
        blocks: list[list[Matrix]] = [[None] * len(sizes) for _ in sizes]
        for k, size in enumerate(sizes):
            blocks[k][k] = sparse.csr_array((size, size))
        for (a, b), table in self._tables.items():
            blocks[a][b] = sparse.csr_array(table)
            blocks[b][a] = blocks[a][b].T
        return sparse.block_array(blocks, format="csr")
