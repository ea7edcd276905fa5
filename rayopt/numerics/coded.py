"""A design whose categories are integer codes, and the sums that need no column for each level."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from rayopt.numerics.arrays import Array, Csr, column_squares
from rayopt.numerics.design import Design
from rayopt.numerics.moments import Moments
from rayopt.numerics.scaling import Coordinates

_DENSE_PAIRS = 1 << 20  # up to this many pairs of levels are counted in a table (8 MB)
_PIECE_ROWS = 1 << 14  # summed at a time, so that temporaries stay in the cache
_PAIRED_ROWS = 1 << 18  # whose pairs of levels are counted at a time, to bound the memory
_WORTH_CELLS = 1 << 16  # rows; with fewer, a product is quick without `by_cells`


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
        """Expand a row for each level with a column to one for every level, zero for the first."""
        table = np.zeros((sum(self.sizes), *of_columns.shape[1:]))
        table[self.with_column] = of_columns
        return table

    def joined(self, of_numbers: Array, of_levels: Array) -> Array:
        """Put the numbers' rows and the levels' rows in the order of the design's columns."""
        whole = np.empty((self.width, *of_numbers.shape[1:]))
        whole[self.numbers_at] = of_numbers
        whole[self.levels_at] = of_levels
        return whole


@dataclass(frozen=True, eq=False)
class CodedDesign(Design):
    """X has a column for each number, and for each level but the first, but stores only codes."""

    numbers: Array
    codes: Array  # a row's level in each category, numbered as `Coding` does
    coding: Coding

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.coding.width

    @property
    def stored(self) -> tuple[Array, ...]:
        return self.numbers, self.codes

    @property
    def entries(self) -> int:
        return self.numbers.size + self.codes.size

    def take(self, rows: Array | slice) -> Self:
        return replace(self, numbers=self.numbers[rows], codes=self.codes[rows])

    def moments(self, weights: Array | None = None) -> Moments:
        weights = np.ones(len(self)) if weights is None else weights
        coding, numbers = self.coding, Moments.of(self.numbers, weights)
        levels = Moments.of_indicators(self.level_sums(weights)[coding.with_column], numbers.weight)
        mean = coding.joined(numbers.mean, levels.mean)
        return Moments(numbers.weight, mean, coding.joined(numbers.squares, levels.squares))

    def _centrable(self) -> Array:
        return ~np.isin(np.arange(self.size), self.coding.levels_at)

    def _plus_outer(self, along: Array, offsets: Array) -> Self:
        shifted = self.numbers + np.outer(along, offsets[self.coding.numbers_at])
        return replace(self, numbers=np.asfortranarray(shifted))

    @property
    def indicators(self) -> Csr:
        """A column for every level."""
        count, categories = self.codes.shape
        index = np.int32 if self.codes.size < 2**31 else np.int64
        pointers = np.arange(0, self.codes.size + 1, categories, dtype=index)
        parts = np.ones(self.codes.size), self.codes.ravel().astype(index, copy=False), pointers
        return sparse.csr_array(parts, (count, sum(self.coding.sizes)))

    def level_sums(self, values: Array) -> Array:
        """The sum of the rows' values in each level."""
        if values.ndim == 2:
            return self.indicators.T @ values
        levels = sum(self.coding.sizes)
        return sum((np.bincount(codes, values, levels) for codes in self.codes.T), np.zeros(levels))

    def _times(self, w: Array) -> Array:
        scores = self.numbers @ w[self.coding.numbers_at]
        self._add_effects(self.coding.by_level(w[self.coding.levels_at]), scores)
        return scores

    @property
    def _groups(self) -> int:
        """The size of the table that rows are summed into."""
        return sum(self.coding.sizes)

    def _add_effects(self, effects: Array, scores: Array) -> None:
        for codes in self.codes.T:
            scores += effects.take(codes, axis=0)

    def _pair_counts(self, weights: Array) -> Csr:
        pairs = PairCounts(self.coding)
        for start in range(0, len(weights), _PAIRED_ROWS):
            part = slice(start, start + _PAIRED_ROWS)
            pairs.add(self.codes[part], weights[part])
        return pairs.matrix()

    def by_cells(self) -> "CodedDesign":
        """The same matrix, for many products: quicker if rows repeat their levels' combinations."""
        if len(self.codes) < _WORTH_CELLS or math.prod(self.coding.sizes) > len(self.codes):
            return self
        sizes, firsts = self.coding.sizes, self.coding.firsts
        every = np.ravel_multi_index(tuple((self.codes - firsts).T), sizes)
        met = np.bincount(every) > 0
        codes = np.column_stack(np.unravel_index(np.flatnonzero(met), sizes)) + firsts
        distinct = CodedDesign(np.zeros((len(codes), 0)), codes.astype(np.int32), self.coding)
        numbers = np.asfortranarray(self.numbers)  # BLAS is slow on short rows
        cells = (met.cumsum() - 1)[every]
        return _ByCells(numbers, self.codes, self.coding, cells, distinct, intercept=self.intercept)

    def _transposed_times(self, r: Array) -> Array:
        return self.coding.joined(
            (r.T @ self.numbers).T, self.level_sums(r)[self.coding.with_column]
        )

    def _squares(self, weights: Array) -> Array:
        of_numbers = column_squares(self.numbers, weights)
        return self.coding.joined(of_numbers, self.level_sums(weights)[self.coding.with_column])

    def toarray(self, dtype: DTypeLike = float) -> Array:
        coding = self.coding
        places = np.full(sum(coding.sizes), coding.width)  # first levels go to a spare column
        places[coding.with_column] = coding.levels_at
        X = np.zeros((len(self.codes), coding.width + 1), dtype, order="F")
        X[:, coding.numbers_at] = self.numbers
        np.put_along_axis(X, places[self.codes], 1.0, axis=1)
        return X[:, :-1]

    def tocsr(self) -> Csr:
        coding = self.coding
        levels = self.indicators[:, coding.with_column]
        X = sparse.hstack([sparse.csr_array(self.numbers), levels], "csr")
        places = np.append(coding.numbers_at, coding.levels_at).astype(X.indices.dtype)
        X = sparse.csr_array((X.data, places[X.indices], X.indptr), self.shape)
        X.sort_indices()
        return X

    def gram(self, weights: Array, T: Coordinates | None, rows: Array | None = None) -> Array:
        X, weights = (self, weights) if rows is None else (self.take(rows), weights[rows])
        shift = weights @ X.numbers / (weights.sum() or 1.0)
        restore = np.eye(self.width + 1, self.size)  # A = [X − shift, 1]·restore
        restore[-1, self.coding.numbers_at] = shift
        restore = restore if T is None else T.adjoint(restore)
        return restore.T @ X._shifted_gram(weights, shift) @ restore

    def _shifted_gram(self, weights: Array, shift: Array) -> Array:
        """The weighted Gram matrix of [X, 1], with `shift` subtracted from the numbers."""
        coding, size = self.coding, self.coding.width + 1
        numbers = np.zeros((len(shift) + 1,) * 2)
        across = np.zeros((sum(coding.sizes), len(numbers)))
        piece = max(_PIECE_ROWS, 4 * self._groups)
        for start in range(0, len(weights), piece):
            part = self.take(slice(start, start + piece))
            rows = np.ones((len(part.codes), len(numbers)), order="F")
            np.subtract(part.numbers, shift, out=rows[:, :-1])
            weighted = rows * weights[start : start + piece, None]
            numbers += rows.T @ weighted
            across += part.level_sums(weighted)
        kept, at = coding.with_column, np.append(coding.numbers_at, size - 1)
        across = across[kept]
        total = np.empty((size, size))
        total[np.ix_(at, at)] = numbers
        total[np.ix_(coding.levels_at, at)] = across
        total[np.ix_(at, coding.levels_at)] = across.T
        levels = self._pair_counts(weights)[kept][:, kept].toarray()
        total[np.ix_(coding.levels_at, coding.levels_at)] = levels + np.diag(across[:, -1])
        return total


@dataclass(frozen=True, eq=False)
class _ByCells(CodedDesign):
    """Sums first by cell, a combination of levels, and so reads a row once for all categories."""

    cells: Array  # each row's cell
    distinct: CodedDesign  # a row for each cell

    def take(self, rows: Array | slice) -> Self:
        return replace(super().take(rows), cells=self.cells[rows])

    @property
    def _groups(self) -> int:
        return len(self.distinct.codes)

    def _by_cell(self, values: Array) -> Array:
        if values.ndim == 2:
            return np.column_stack([self._by_cell(column) for column in values.T])
        return np.bincount(self.cells, values, self._groups)

    def level_sums(self, values: Array) -> Array:
        return self.distinct.level_sums(self._by_cell(values))

    def _add_effects(self, effects: Array, scores: Array) -> None:
        of_cells = effects[self.distinct.codes].sum(axis=1)
        for start in range(0, len(scores), _PIECE_ROWS):
            part = slice(start, start + _PIECE_ROWS)
            scores[part] += of_cells[self.cells[part]]

    def _pair_counts(self, weights: Array) -> Csr:
        return self.distinct._pair_counts(self._by_cell(weights))


class PairCounts:
    """The weight of the rows that have both of two levels, for every two categories."""

    def __init__(self, coding: Coding) -> None:
        self._coding = coding
        self._tables: dict[tuple[int, int], Csr] = {}
        for a, b in combinations(range(len(coding.sizes)), 2):
            shape = coding.sizes[a], coding.sizes[b]
            small = shape[0] * shape[1] <= _DENSE_PAIRS
            self._tables[a, b] = np.zeros(shape) if small else sparse.csr_array(shape)

    def add(self, codes: Array, weights: Array | None) -> None:
        weights = np.ones(len(codes)) if weights is None else weights
        level = np.subtract(codes.T, self._coding.firsts[:, None], dtype=np.intp, order="C")
        for (a, b), table in self._tables.items():
            if sparse.issparse(table):
                self._tables[a, b] += sparse.coo_array((weights, (level[a], level[b])), table.shape)
            else:
                np.add.at(table.ravel(), level[a] * table.shape[1] + level[b], weights)

    def matrix(self) -> Csr:
        """DᵀWD for the indicators D of all the levels, less its diagonal."""
        sizes = self._coding.sizes
        blocks: list[list[Csr]] = [[None] * len(sizes) for _ in sizes]
        for k, size in enumerate(sizes):
            blocks[k][k] = sparse.csr_array((size, size))
        for (a, b), table in self._tables.items():
            blocks[a][b] = sparse.csr_array(table)
            blocks[b][a] = blocks[a][b].T
        return sparse.block_array(blocks, format="csr")
